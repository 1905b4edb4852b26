package registry

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

var (
	errReplayed = refuse(Unauthenticated, "assertion_replayed", "the assertion was used before: sign a new one, with a new jti")
	// One answer for both, so that a stranger cannot learn which ids exist.
	errUnknownSigner = refuse(Unauthenticated, "invalid_assertion",
		"the assertion is not signed by the current key of a registered agent with that id: check the id and the key")
)

// verifyAssertion checks that key signed assertion as the agent id, for one of the routes. The caller spends the result.
func (r *Registry) verifyAssertion(assertion *aip.Assertion, id string, key aip.PublicKey, routes ...string) (*store.Spend, error) {
	audiences := make([]string, len(routes))
	for i, route := range routes {
		audiences[i] = r.config.PublicURL + route
	}
	nonce, err := assertion.Verify(key, r.clock.Now(), audiences...)
	if err != nil {
		return nil, err
	}
	if !aip.ValidAgentID(assertion.Subject()) || !strings.EqualFold(assertion.Subject(), id) {
		return nil, fmt.Errorf("its iss and sub must be %s", id)
	}
	return &store.Spend{Nonce: nonce, Proves: key.Thumbprint()}, nil
}

// checkProof checks a request's proof member. Without one, the result is nil.
func (r *Registry) checkProof(proof string, required bool, id string, key aip.PublicKey, routes ...string) (spend *store.Spend, err error) {
	if proof == "" {
		if required {
			err = refuse(Invalid, "proof_required", "proof is required: send an assertion signed with the key, whose aud is %s", r.config.PublicURL+routes[0])
		}
		return nil, err
	}
	assertion, err := aip.ParseAssertion(proof)
	if err == nil {
		spend, err = r.verifyAssertion(assertion, id, key, routes...)
	}
	if err != nil {
		return nil, refuse(Invalid, "invalid_proof", "proof is refused: %v", err)
	}
	return spend, nil
}

// agentRoutes returns the spellings of one of an agent's routes: plain and percent-encoded are the same.
func agentRoutes(action string, ids ...string) (routes []string) {
	for _, id := range ids {
		routes = append(routes, "/v1/agents/"+id+"/"+action, "/v1/agents/"+url.QueryEscape(id)+"/"+action)
	}
	return routes
}

// authenticateAgent checks that an assertion is signed by signedBy, one of a's keys.
func (r *Registry) authenticateAgent(assertion *aip.Assertion, a *store.Agent, signedBy *api.AgentKey, routes ...string) (*store.Spend, error) {
	key, err := signedBy.PublicKey.PublicKey()
	if err != nil {
		return nil, errUnknownSigner
	}
	spend, err := r.verifyAssertion(assertion, a.ID, key, routes...)
	if errors.Is(err, aip.SignatureInvalid) {
		return nil, errUnknownSigner
	} else if err != nil {
		return nil, badAssertion(err)
	}
	return spend, nil
}

func badAssertion(err error) error {
	return refuse(Unauthenticated, "invalid_assertion", "the assertion is refused: %v", err)
}

// AgentActor returns the actor who presents an assertion in place of a credential. Its signature is checked with the request.
func AgentActor(assertion string) (Actor, error) {
	parsed, err := aip.ParseAssertion(assertion)
	if err != nil {
		return Actor{}, badAssertion(err)
	}
	return Actor{assertion: parsed}, nil
}
