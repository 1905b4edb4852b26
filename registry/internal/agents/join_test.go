package agents_test

import (
	"crypto/elliptic"
	"math/big"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

// joinable returns a registry with the rule ci, which gives the workload ci.web.
func joinable(t *testing.T) (*coretest.Replica, *issuertest.Issuer) {
	t.Parallel()
	r := coretest.New(t)
	platform := r.Platform()
	rule := platform.Rule("ci", "deploy:*", "read")
	rule.Operator = "Acme"
	r.AddRule(rule)
	return r, platform
}

func claimsOf(r *coretest.Replica, record api.Agent) *aip.AID {
	r.T.Helper()
	aid, err := r.Trust().VerifyAID(record.AID, r.Now())
	r.OK(err)
	return aid
}

func lifeOf(r *coretest.Replica, record api.Agent) time.Duration {
	aid := claimsOf(r, record)
	return aid.ExpiresAt.Sub(aid.IssuedAt)
}

func TestJoin(t *testing.T) {
	r, platform := joinable(t)
	ctx := t.Context()
	pod := r.NewInstance("ci", platform.Token(issuertest.Members{"jti": "run-7"}))
	aid := claimsOf(r, pod.Record)
	r.Is("the AID", []any{aid.Workload, aid.Capabilities, aid.Operator, lifeOf(r, pod.Record)}, "[ci.web [deploy:* read] Acme 1h0m0s]")
	r.Is("the record", []any{pod.Record.Workload, pod.Record.Rule, strings.HasPrefix(pod.ID, "ci.web@")}, "[ci.web ci true]")
	verdict, err := r.Verify(ctx, api.Verify{Token: r.Token(pod), Audience: coretest.Audience})
	r.OK(err)
	r.Is("a gateway's header", verdict.Headers()["X-Agent-Workload"], "ci.web")
	events, err := r.Events(ctx, api.EventFilter{Actor: "rule:ci"}, api.Page{Limit: 10})
	r.OK(err)
	r.Is("the event", []string{events.Events[0].Subject, events.Events[0].Reason}, []string{pod.ID, "sub job-1, jti run-7"})
	r.Is("a second run", r.NewInstance("ci", platform.Token(nil)).ID != pod.ID, true)

	r.Run("only the rule sets a workload", func(r *coretest.Replica) {
		impostor := r.NewAgent("ci.web@impostor")
		r.Is("its workload", impostor.Record.Workload+r.Claims(r.Token(impostor)).Workload, "")
		found, err := r.Agents(ctx, api.AgentFilter{Workload: "CI.web"}, api.Page{Limit: 10})
		r.OK(err)
		r.Is("instances", len(found.Agents), 2)
		_, _, err = r.Register(ctx, r.Admin, coretest.NewHolder(pod.ID).Registration())
		r.Refused(err, registry.Conflict, "agent_id_taken")
		r.Refused(coretest.Err(r.JoinAs(impostor, "ci", platform.Token(nil))), registry.Conflict, "key_taken")
		r.Refused(coretest.Err(r.JoinAs(pod, "ci", platform.Token(issuertest.Members{"project": "api"}))), registry.Conflict, "key_taken")
	})

	r.Run("the key must be proved", func(r *coretest.Replica) {
		h, token := coretest.NewHolder(""), platform.Token(nil)
		h.ID = h.Thumbprint()
		thief, named := coretest.NewHolder(h.ID), h
		named.ID = "ci.web"
		for proof, code := range map[string]string{
			"": "proof_required",
			r.Assertion(thief, registry.JoinRoute, ""): "invalid_proof",
			r.Assertion(named, registry.JoinRoute, ""): "invalid_proof",
			r.Assertion(h, "/v1/agents", ""):           "invalid_proof",
		} {
			_, _, err := r.Join(ctx, registry.Actor{}, api.Join{Rule: "ci", IdentityToken: token, PublicKey: h.PEM(), Proof: proof})
			r.Refused(err, registry.Invalid, code)
		}
		req := r.Joining(h, "ci", token)
		r.Is("the token is unspent", coretest.Creation(r.Join(ctx, registry.Actor{}, req)), "created")
		r.Is("a replay", coretest.Creation(r.Join(ctx, registry.Actor{}, req)), "Unauthenticated/assertion_replayed")
	})

	r.Run("a thumbprint that is no id", func(r *coretest.Replica) {
		h := coretest.NewHolder("")
		for aip.ValidAgentID(h.Thumbprint()) {
			h = coretest.NewHolder("")
		}
		r.Done(r.JoinAs(h, "ci", platform.Token(nil)))
	})

	r.Run("capabilities only narrow", func(r *coretest.Replica) {
		h := coretest.NewHolder("")
		ask := func(capabilities ...string) (api.Agent, error) {
			req := r.Joining(h, "ci", platform.Token(nil))
			req.Capabilities = capabilities
			record, _, err := r.Join(ctx, registry.Actor{}, req)
			return record, err
		}
		r.Refused(coretest.Err(ask("deploy")), registry.Forbidden, "outside_grant")
		record, err := ask("deploy:web", "read")
		r.OK(err)
		r.Done(r.Correct(ctx, r.Admin, record.AgentID, api.Correction{Capabilities: &[]string{"deploy:web", "admin"}, Operator: new("Corrected")}))
		record, err = ask()
		r.OK(err)
		r.Is("after a correction and a join", []any{claimsOf(r, record).Operator, claimsOf(r, record).Capabilities}, "[Corrected [deploy:web]]")
	})

	r.Run("a renewal follows the rule of the day", func(r *coretest.Replica) {
		r.Done(r.DeleteTrustRule(ctx, r.Admin, "ci"))
		r.AddRule(platform.Rule("ci", "ship"))
		record, err := r.JoinAs(pod, "ci", platform.Token(nil))
		r.OK(err)
		r.Is("the AID", []any{claimsOf(r, record).Operator, claimsOf(r, record).Capabilities}, "[ [ship]]")
	})
}

func TestAnInstanceLivesByItsIdentityToken(t *testing.T) {
	r, platform := joinable(t)
	ctx, old := t.Context(), platform.Token(nil)
	pod := r.NewInstance("ci", old)
	r.Refused(coretest.Err(r.RenewAs(pod)), registry.Conflict, "agent_joined")
	r.Refused(coretest.Err(r.Renew(ctx, r.Admin, pod.ID)), registry.Conflict, "agent_joined")
	r.Refused(coretest.Err(r.RotateAs(pod, coretest.NewHolder(pod.ID))), registry.Conflict, "agent_joined")
	r.Refused(coretest.Err(r.SetKey(coretest.NewHolder(pod.ID), nil)), registry.Conflict, "agent_joined")

	r.Pass(61 * time.Minute)
	r.Refused(coretest.Err(r.AskToken(pod)), registry.Unauthenticated, "invalid_client", "join again")
	r.Refused(coretest.Err(r.JoinAs(pod, "ci", old)), registry.Unauthenticated, "identity_refused")
	r.Is("joining again", coretest.Creation(r.Join(ctx, registry.Actor{}, r.Joining(pod, "ci", platform.Token(nil)))), "repeated")
	r.Is("its life", lifeOf(r, r.Record(pod.ID)), time.Hour)
	r.Token(pod)

	r.Done(r.Suspend(ctx, r.Admin, pod.ID, ""))
	r.Refused(coretest.Err(r.JoinAs(pod, "ci", platform.Token(nil))), registry.Forbidden, "agent_suspended")
	r.End(api.RevokeAgent, pod.ID)
	r.Refused(coretest.Err(r.JoinAs(pod, "ci", platform.Token(nil))), registry.Forbidden, "agent_revoked")
}

// respelled returns an ES256 token with the other signature that verifies for it.
func respelled(r *coretest.Replica, token string) string {
	at := strings.LastIndexByte(token, '.') + 1
	signature, err := jose.Base64.DecodeString(token[at:])
	r.OK(err)
	s := new(big.Int).SetBytes(signature[32:])
	s.Sub(elliptic.P256().Params().N, s).FillBytes(signature[32:])
	return token[:at] + jose.Base64.EncodeToString(signature)
}

func TestATokenAdmitsOnlyItsKeys(t *testing.T) {
	r, platform := joinable(t)
	replicas := []*coretest.Replica{r, r.Sibling()}
	rule := platform.Rule("pods")
	rule.KeysPerToken = 5
	r.AddRule(rule)
	race := func(rule string, key func() coretest.Holder) map[string]int {
		token := platform.Token(nil)
		return coretest.Race(64, func(i int) string {
			return coretest.Creation(replicas[i%2].Join(t.Context(), registry.Actor{}, r.Joining(key(), rule, token)))
		})
	}
	newKey := func() coretest.Holder { return coretest.NewHolder("") }
	r.Is("by default", race("ci", newKey), map[string]int{"created": 1, "Unauthenticated/identity_refused": 63})
	r.Is("with five", race("pods", newKey), map[string]int{"created": 5, "Unauthenticated/identity_refused": 59})

	first, second := platform.Token(nil), platform.Token(nil)
	pod := r.NewInstance("ci", first)
	r.Done(r.JoinAs(pod, "ci", respelled(r, first)))
	r.Done(r.JoinAs(pod, "ci", second))
	for what, token := range map[string]string{"the first": first, "respelled": respelled(r, first), "one that renewed": second} {
		r.Is("a second key with "+what, coretest.Outcome(r.JoinAs(newKey(), "ci", token)), "Unauthenticated/identity_refused")
	}

	twin, token := newKey(), platform.Token(nil)
	r.Is("one key, racing itself", coretest.Race(4, func(i int) string {
		return coretest.Creation(replicas[i%2].Join(t.Context(), registry.Actor{}, r.Joining(twin, "ci", token)))
	}), map[string]int{"created": 1, "repeated": 3})
}

func TestARegistrationKeepsItsTTL(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	bot := coretest.NewHolder("bot")
	register := func(ttl int64) string {
		req := bot.Registration()
		req.TTL = ttl
		return coretest.Creation(r.Register(t.Context(), r.Admin, req))
	}
	r.Is("answers", []string{register(-1), register(365*86400 + 1), register(7200), register(7200), register(60), register(0)},
		"[Invalid/invalid_request Invalid/invalid_request created repeated Conflict/agent_id_taken Conflict/agent_id_taken]")
	r.Is("its life", lifeOf(r, r.Record("bot")), 2*time.Hour)
	r.Pass(time.Hour)
	r.Done(r.Correct(t.Context(), r.Admin, "bot", api.Correction{Name: new("Bot")}))
	r.Done(r.RenewAs(bot))
	r.Is("after a renewal", lifeOf(r, r.Record("bot")), 2*time.Hour)
	r.Done(r.SetKey(coretest.NewHolder("bot"), nil))
	r.Is("after a rotation", lifeOf(r, r.Record("bot")), 2*time.Hour)

	strict := r.Sibling(func(o *coretest.Options) { o.AIDTTL = time.Minute })
	r.Done(strict.Renew(t.Context(), r.Admin, "bot"))
	r.Is("under a lower --aid-ttl", lifeOf(r, r.Record("bot")), time.Minute)
}

func TestAnotherRuleDoesNotDropAnIssuersKeysInAnOutage(t *testing.T) {
	r, platform := joinable(t)
	r.AddRule(platform.Rule("before", "read"))
	r.Pass(0)
	pod := r.NewInstance("ci", platform.Token(nil))
	joins := func(h coretest.Holder, rule string) string {
		return coretest.Outcome(r.JoinAs(h, rule, platform.Token(nil)))
	}
	down := func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }
	platform.Answer(down)
	r.Is("under a rule that was there", joins(coretest.NewHolder(""), "before"), "ok")

	platform.Answer(platform.Mux.ServeHTTP)
	r.AddRule(platform.Rule("later", "read"))
	r.Pass(time.Minute)
	r.Is("before the next outage", joins(pod, "ci"), "ok")
	platform.Answer(down)
	r.Is("under one that was added since", []string{joins(coretest.NewHolder(""), "later"), joins(pod, "ci")}, "[ok ok]")
}

func TestClaimsThatLookLikeACredential(t *testing.T) {
	r, platform := joinable(t)
	spelled := issuertest.Members{"project": "agr." + strings.Repeat("a", 50)}
	r.Is("in the workload", coretest.Outcome(r.JoinAs(coretest.NewHolder(""), "ci", platform.Token(spelled))), "Unauthenticated/identity_refused")
	secret := r.NewCredential(api.Grant{}).Credential.Secret
	r.NewInstance("ci", platform.Token(issuertest.Members{"sub": "ref:" + secret, "jti": secret}))
	r.Is("in the journal", r.Audit(api.EventFilter{Actor: "rule:ci"})[0].Reason, "sub ref:(a credential), jti (a credential)")
}
