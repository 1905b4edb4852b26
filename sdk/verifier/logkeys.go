package verifier

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
)

// logChain leads from a configured log key to the one that is trusted now.
func (v *Verifier) logChain(configured translog.Key) translog.Chain {
	if chain, ok := v.logKeys.Load(configured); ok {
		return chain.(translog.Chain)
	}
	return translog.Chain{configured}
}

// followLogKey extends chain to the successor that signed checkpoint, if there is one. The verifier then trusts no earlier key.
func (v *Verifier) followLogKey(ctx context.Context, chain translog.Chain, checkpoint string) (translog.Chain, error) {
	handovers, err := v.fetchHandovers(ctx)
	if err != nil {
		return nil, err
	}
	onward := chain.Last().Follow(handovers)
	signer := onward.Signer(checkpoint)
	if _, err := signer.VerifyCheckpoint(checkpoint); err != nil {
		return chain, nil // the caller's own check gives the refusal
	}
	chain = slices.Concat(chain, onward[1:slices.Index(onward, signer)+1])
	v.writing.Lock()
	defer v.writing.Unlock()
	if len(chain) > len(v.logChain(chain[0])) {
		v.logKeys.Store(chain[0], chain)
	}
	return chain, nil
}

func (v *Verifier) fetchHandovers(ctx context.Context) ([]string, error) {
	status, body, err := v.registry.lookUp(ctx, "/v1/log/keys", 4<<20)
	switch {
	case err != nil || status == http.StatusNotFound: // a release whose log key cannot rotate
		return nil, err
	case status != http.StatusOK:
		return nil, fmt.Errorf("%s/v1/log/keys answered %d", v.registry.base, status)
	}
	var keys api.LogKeys
	err = strictjson.Unmarshal(body, &keys)
	return keys.Handovers, err
}

// checkLogChain refuses a chain with a key that is on the revocation list: its thief could have signed the next link.
func (v *Verifier) checkLogChain(ctx context.Context, chain translog.Chain) error {
	trust, err := v.trust(ctx)
	if err != nil {
		return err
	}
	for _, key := range chain {
		if _, revoked := trust.Revocations.Find(aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()}); revoked {
			return &aip.Error{Code: aip.KeyRevoked, Detail: fmt.Sprintf("the log key %s is revoked: get the new one from the registry's operator", key)}
		}
	}
	return nil
}
