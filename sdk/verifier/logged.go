package verifier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
)

// VerifyLoggedAID is VerifyAID that also demands proof that the AID is in the transparency log, so that
// one signed in secret with a stolen root is refused. logKey comes from your configuration. If it has
// been rotated, the verifier follows the handovers that it signed; if it is revoked, every AID is refused.
//
// It asks the registry for the proof each time. An offline verifier cannot: there, call VerifyAID,
// and logKey.VerifyInclusion with a saved proof.
func (v *Verifier) VerifyLoggedAID(ctx context.Context, document []byte, logKey translog.Key) (*aip.AID, error) {
	return v.VerifyWitnessedAID(ctx, document, logKey, translog.Quorum{})
}

// VerifyWitnessedAID is VerifyLoggedAID that also demands cosignatures, so that the log cannot show this verifier
// a history of its own. It does not wait: until witnesses have seen a new AID, the error is translog.Unwitnessed.
func (v *Verifier) VerifyWitnessedAID(ctx context.Context, document []byte, logKey translog.Key, quorum translog.Quorum) (*aip.AID, error) {
	aid, err := v.VerifyAID(ctx, document) // first, so that a stranger's document causes no request
	if err != nil {
		return nil, err
	}
	agentID, aidHash, err := translog.Identify(document)
	if err != nil {
		return nil, err
	}
	chain := v.logChain(logKey) // before the proof, which is then at least as new
	proof, err := v.fetchProof(ctx, agentID, aidHash, quorum)
	if errors.Is(err, translog.NotLogged) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: it has no inclusion proof: %w", ErrUnavailable, err)
	}
	_, err = chain.Last().VerifyInclusion(document, proof)
	if errors.Is(err, translog.CheckpointInvalid) {
		if chain, err = v.followLogKey(ctx, chain, proof.Checkpoint); err != nil {
			return nil, fmt.Errorf("%w: it cannot tell whether the log's key was rotated: %w", ErrUnavailable, err)
		}
		_, err = chain.Last().VerifyInclusion(document, proof)
	}
	if err := cmp.Or(v.checkLogChain(ctx, chain), err); err != nil {
		return nil, err
	}
	if _, err := quorum.Verify(proof.Checkpoint); err != nil {
		return nil, err
	}
	return aid, nil
}

func (v *Verifier) fetchProof(ctx context.Context, agentID, aidHash string, quorum translog.Quorum) (proof api.InclusionProof, err error) {
	if v.registry == nil {
		return proof, errors.New("it is offline")
	}
	query := quorum.Wanted().Query()
	query.Set("aid_sha256", aidHash)
	target := "/v1/agents/" + url.PathEscape(agentID) + "/proof?" + query.Encode()
	status, body, err := v.registry.lookUp(ctx, target, 1<<20)
	if err != nil {
		return proof, err
	}
	var problem api.Problem
	switch {
	case status == http.StatusOK:
		err = strictjson.Unmarshal(body, &proof)
	case strictjson.Unmarshal(body, &problem) == nil && problem.Code == string(translog.NotLogged):
		err = &aip.Error{Code: translog.NotLogged, Detail: "the AID is signed by the registry's root, but is not in its transparency log"}
	default:
		err = fmt.Errorf("%s answered %d: %.300q", v.registry.base+target, status, problem.Detail)
	}
	return proof, err
}
