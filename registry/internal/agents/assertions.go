package agents

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// One answer for a wrong id and a wrong key, so that a stranger cannot learn which ids exist.
var errUnknownSigner = refusal.New(refusal.Unauthenticated, "invalid_assertion",
	"the assertion is not signed by the current key of a registered agent with that id: check the id and the key")

// readSigner is Read for a caller who has proved nothing yet.
func (s *Service) readSigner(ctx context.Context, id string) (*store.Agent, error) {
	a, err := s.Read(ctx, id)
	if err != nil && refusal.Explain(err).Kind == refusal.NotFound {
		return nil, errUnknownSigner
	}
	return a, err
}

// Client authenticates the agent that asks for a token. It reads the database, so no replica issues after a revocation
// is acknowledged. The caller spends the second result.
func (s *Service) Client(ctx context.Context, assertion *aip.Assertion, routes ...string) (*store.Agent, *store.Spend, error) {
	a, err := s.readSigner(ctx, assertion.Subject())
	if err != nil {
		return nil, nil, err
	}
	spend, err := s.authenticateAgent(assertion, a, a.Key(), routes...)
	return a, spend, err
}

// verifyAssertion checks that key signed assertion as the agent id, for one of the routes. The caller spends the result.
func (s *Service) verifyAssertion(assertion *aip.Assertion, id string, key aip.PublicKey, routes ...string) (*store.Spend, error) {
	audiences := make([]string, len(routes))
	for i, route := range routes {
		audiences[i] = s.PublicURL + route
	}
	nonce, err := assertion.Verify(key, s.Clock.Now(), audiences...)
	if err != nil {
		return nil, err
	}
	// An id may be in another case. A join's proof has a thumbprint in its place, which need not be a valid id.
	if subject := assertion.Subject(); subject != id && (!aip.ValidAgentID(subject) || !strings.EqualFold(subject, id)) {
		return nil, fmt.Errorf("its iss and sub must be %s", id)
	}
	return &store.Spend{Nonce: nonce, Proves: key.Thumbprint()}, nil
}

// checkProof checks a request's proof member. Without one, the result is nil.
func (s *Service) checkProof(proof string, required bool, id string, key aip.PublicKey, routes ...string) (spend *store.Spend, err error) {
	if proof == "" {
		if required {
			err = refusal.New(refusal.Invalid, "proof_required", "proof is required: send an assertion signed with the key, whose aud is %s", s.PublicURL+routes[0])
		}
		return nil, err
	}
	assertion, err := aip.ParseAssertion(proof)
	if err == nil {
		spend, err = s.verifyAssertion(assertion, id, key, routes...)
	}
	if err != nil {
		return nil, refusal.New(refusal.Invalid, "invalid_proof", "proof is refused: %v", err)
	}
	return spend, nil
}

// Routes returns the spellings of one of an agent's routes: plain and percent-encoded are the same.
func Routes(action string, ids ...string) (routes []string) {
	for _, id := range ids {
		routes = append(routes, "/v1/agents/"+id+"/"+action, "/v1/agents/"+url.QueryEscape(id)+"/"+action)
	}
	return routes
}

// authenticateAgent checks that an assertion is signed by signedBy, one of a's keys.
func (s *Service) authenticateAgent(assertion *aip.Assertion, a *store.Agent, signedBy *api.AgentKey, routes ...string) (*store.Spend, error) {
	key, err := s.publicKey(a, signedBy)
	if err != nil {
		return nil, errUnknownSigner
	}
	spend, err := s.verifyAssertion(assertion, a.ID, key, routes...)
	if errors.Is(err, aip.SignatureInvalid) {
		return nil, errUnknownSigner
	} else if err != nil {
		return nil, refusal.BadAssertion(err)
	}
	return spend, nil
}
