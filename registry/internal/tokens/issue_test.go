package tokens_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

// rawClaims reads a token as a stranger's library would, by the names in its JSON.
func rawClaims(r *coretest.Replica, token string) (jwt *jose.JWT, claims map[string]any) {
	jwt, err := jose.ParseJWT(token)
	r.OK(err)
	r.OK(json.Unmarshal(jwt.Payload, &claims))
	return jwt, claims
}

func TestIssuingTokens(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	other := r.Sibling()
	agent := r.NewAgent("agent", "repos.*", "issues.read")

	r.Run("claims and scope", func(r *coretest.Replica) {
		response, err := r.AskToken(agent, coretest.Scoped("repos.get issues.read"))
		r.OK(err)
		r.Is("type and life", []any{response.TokenType, response.ExpiresIn}, "[Bearer 300]")
		jwt, claims := rawClaims(r, response.AccessToken)
		r.Is("typ", jwt.Header.Typ, "aip+jwt")
		for name, want := range map[string]any{"iss": r.Options.PublicURL, "sub": "agent", "aud": coretest.Audience,
			"scope": "repos.get issues.read", "agent_key": agent.Thumbprint(), "jti": claims["nonce"]} {
			r.Is(name, claims[name], want)
		}
		for _, wider := range []string{"*", "issues.*", "repos.get issues.write"} {
			r.Refused(coretest.Err(r.AskToken(agent, coretest.Scoped(wider))), registry.Invalid, "invalid_scope")
		}
	})
	r.Run("assertions", func(r *coretest.Replica) {
		ask := func(assertion, clientID string) error {
			req := registry.TokenRequest{Audience: coretest.Audience, Assertion: assertion, ClientID: clientID}
			return coretest.Err(r.IssueToken(t.Context(), req))
		}
		at := func(d time.Duration) string {
			assertion, err := aip.NewAssertion(agent.Key, agent.ID, r.Options.PublicURL, "", r.Now().Add(d))
			r.OK(err)
			return assertion
		}
		r.OK(ask(at(0), "agent"))
		for _, wrong := range []string{"", "junk", at(-6 * time.Minute), at(time.Hour), r.Assertion(agent, "/v1/agents", ""), r.Token(agent),
			r.Assertion(coretest.NewHolder("agent"), "", ""), r.Assertion(coretest.NewHolder("nobody"), "", "")} {
			r.Refused(ask(wrong, ""), registry.Unauthenticated, "invalid_assertion")
		}
		r.Refused(ask(at(0), "other"), registry.Unauthenticated, "invalid_assertion")
	})
	r.Run("of 64 uses of an assertion across replicas one passes", func(r *coretest.Replica) {
		replicas := []*coretest.Replica{r, other}
		req := registry.TokenRequest{Audience: coretest.Audience, Assertion: r.Assertion(agent, registry.TokenRoute, "")}
		r.Is("outcomes", coretest.Race(64, func(i int) string { return coretest.Outcome(replicas[i%2].IssueToken(t.Context(), req)) }),
			"map[Unauthenticated/assertion_replayed:63 ok:1]")
	})
	r.Run("sessions", func(r *coretest.Replica) {
		first, err := r.AskToken(agent)
		r.OK(err)
		session := coretest.InSession(first.SessionID)
		second, err := other.AskToken(agent, session)
		r.OK(err)
		r.Is("the session", second.SessionID, first.SessionID)
		r.Refused(coretest.Err(r.AskToken(r.NewAgent("intruder"), session)), registry.Invalid, "invalid_grant")
		r.Done(r.TryRevoke(api.Revoke{Type: api.RevokeSession, SessionID: strings.ToUpper(first.SessionID)}))
		r.Refused(coretest.Err(other.AskToken(agent, session)), registry.Invalid, "invalid_grant", "session_revoked")
	})
}
