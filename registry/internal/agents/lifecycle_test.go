package agents_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAgentLifeCycle(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)

	r.Run("renewal", func(r *coretest.Replica) {
		h, other := r.NewAgent("renews"), r.NewAgent("bystander")
		const route = "/v1/agents/renews/renew"
		r.Pass(time.Hour)
		actor := r.Actor(r.Assertion(h, route, ""))
		r.Is("uses of one assertion", coretest.Race(8, func(int) string { return coretest.Outcome(r.Renew(ctx, actor, h.ID)) }),
			"map[Unauthenticated/assertion_replayed:7 ok:1]")
		old, _ := aip.ParseAID(h.Record.AID)
		renewed, _ := aip.ParseAID(r.Record(h.ID).AID)
		r.Is("revision", renewed.Revision, 2)
		r.Is("lasts longer", renewed.ExpiresAt.Sub(old.ExpiresAt) >= time.Hour, true)
		r.Is("the old AID", r.JudgeAID(h.Record.AID), "valid")
		for _, wrong := range []string{r.Assertion(other, route, ""), r.Assertion(h, "", ""), r.Assertion(h, "/v1/token", ""), r.Token(h)} {
			actor, err := registry.AgentActor(wrong)
			if err == nil {
				_, err = r.Renew(ctx, actor, h.ID)
			}
			r.Refused(err, registry.Unauthenticated, "invalid_assertion")
		}
		for _, id := range []string{"nobody", h.ID} {
			_, err := r.RenewAs(coretest.NewHolder(id))
			r.Refused(err, registry.Unauthenticated, "invalid_assertion", "not signed by the current key")
		}
	})
	r.Run("a correction supersedes older AIDs and tokens", func(r *coretest.Replica) {
		h := r.NewAgent("Corrected", "a", "b")
		token := r.Token(h)
		r.Pass(time.Minute)
		r.Done(r.Correct(ctx, r.Admin, "corrected", api.Correction{Name: new("N"), Metadata: []byte(`{"a":1}`)}))
		record := r.Got(r.Correct(ctx, r.Admin, "corrected", api.Correction{Capabilities: &[]string{"a"}, Metadata: []byte(`{}`)}))
		old, _ := aip.ParseAID(h.Record.AID)
		aid, _ := aip.ParseAID(record.AID)
		r.Is("the AID", []any{aid.Revision, aid.Name, aid.Capabilities, len(aid.Metadata), aid.ExpiresAt}, []any{3, "N", "[a]", 0, old.ExpiresAt})
		r.Is("the old AID and token", []string{r.JudgeAID(h.Record.AID), r.JudgeToken(token)}, "[aid_superseded aid_superseded]")
		r.Is("the new ones", []string{r.JudgeAID(record.AID), r.JudgeToken(r.Token(h))}, "[valid valid]")
		r.Refused(coretest.Err(r.AskToken(h, coretest.Scoped("b"))), registry.Invalid, "invalid_scope")
	})
	r.Run("suspension", func(r *coretest.Replica) {
		h := r.NewAgent("paused")
		r.Is("status", r.Got(r.Suspend(ctx, r.Admin, h.ID, "private")).Status, api.AgentSuspended)
		before := r.Totals()
		r.Pause(h.ID)
		r.Is("a repeat", r.Totals(), before)
		r.Is("reason", r.Listed(aip.RevokedAgents, h.ID), "suspended")
		r.Is("verdict", r.JudgeAID(h.Record.AID), "agent_revoked")
		r.Refused(coretest.Err(r.AskToken(h)), registry.Unauthenticated, "invalid_client", "suspended")
		r.Refused(coretest.Err(r.RenewAs(h)), registry.Forbidden, "agent_suspended")
		r.Refused(coretest.Err(r.RotateAs(h, coretest.NewHolder(h.ID))), registry.Forbidden, "agent_suspended")
		h = coretest.NewHolder(h.ID)
		r.Is("status with a new key", r.Got(r.SetKey(h, nil)).Status, api.AgentSuspended)
		r.Resume(h.ID)
		r.Is("reason", r.Listed(aip.RevokedAgents, h.ID), "")
		r.Is("verdict", r.JudgeToken(r.Token(h)), "valid")
	})
	r.Run("revocation is final", func(r *coretest.Replica) {
		h := r.NewAgent("Ended")
		r.Pause("ended")
		first := r.End(api.RevokeAgent, "ENDED")
		r.Pass(time.Minute)
		r.Is("a repeat", r.End(api.RevokeAgent, "ended"), first)
		r.Is("reason", r.Listed(aip.RevokedAgents, h.ID), "unspecified")
		r.Refused(coretest.Err(r.Reinstate(ctx, r.Admin, "ended", "")), registry.Conflict, "agent_revoked")
		r.Refused(coretest.Err(r.Suspend(ctx, r.Admin, "ended", "")), registry.Conflict, "agent_revoked")
		r.Refused(coretest.Err(r.Renew(ctx, r.Admin, "ended")), registry.Conflict, "agent_revoked")
		r.Refused(coretest.Err(r.Rename("ended")), registry.Conflict, "agent_revoked")
		r.Refused(coretest.Err(r.SetKey(coretest.NewHolder("ended"), nil)), registry.Conflict, "agent_revoked")
		r.Refused(coretest.Err(r.RenewAs(h)), registry.Forbidden, "agent_revoked")
		r.Refused(coretest.Err(r.AskToken(h)), registry.Unauthenticated, "invalid_client")
		r.Refused(r.TryRegister(r.Admin, h.Registration()), registry.Conflict, "agent_id_taken")
		r.Refused(coretest.Err(r.TryRevoke(api.Revoke{Type: api.RevokeAgent, Target: "nobody"})), registry.NotFound, "agent_not_found")
		r.Refused(coretest.Err(r.TryRevoke(api.Revoke{Type: api.RevokeAgentKey, Target: "nothing"})), registry.NotFound, "key_not_found")
	})
	r.Run("an edited row is never signed again", func(r *coretest.Replica) {
		h := r.NewAgent("edited", "read")
		r.SQL(`UPDATE agents SET aid = convert_to(replace(convert_from(aid, 'UTF8'), '"read"', '"*"'), 'UTF8') WHERE id = 'edited'`)
		r.Refused(coretest.Err(r.RenewAs(h)), registry.Conflict, "aid_damaged")
		r.Refused(coretest.Err(r.Rename(h.ID)), registry.Conflict, "aid_damaged")
		r.Refused(coretest.Err(r.RotateAs(h, coretest.NewHolder(h.ID))), registry.Conflict, "aid_damaged")
	})
	r.Run("a correction does not conflict with a renewal or a token request", func(r *coretest.Replica) {
		h, other := r.NewAgent("raced"), r.Sibling()
		for range 25 {
			outcomes := coretest.Race(4, func(i int) string {
				switch i {
				case 0:
					return coretest.Outcome(r.Rename(h.ID))
				case 1:
					return coretest.Outcome(other.Renew(ctx, r.Admin, h.ID))
				case 2:
					return coretest.Outcome(r.RenewAs(h))
				}
				return coretest.Outcome(r.AskToken(h))
			})
			r.Is("outcomes", outcomes, "map[ok:4]")
		}
	})
	r.Run("a correction reaches an AID that outlasts the current one", func(r *coretest.Replica) {
		h := r.NewAgent("shortened", "*")
		r.Done(r.Sibling(coretest.AIDLife(time.Hour)).RenewAs(h))
		r.Pass(2 * time.Hour)
		record := r.Got(r.Correct(ctx, r.Admin, h.ID, api.Correction{Capabilities: &[]string{"read"}}))
		r.Is("status", record.Status, api.AgentExpired)
		r.Is("the older AID", r.JudgeAID(h.Record.AID), "aid_superseded")
	})
	r.Run("expiry", func(r *coretest.Replica) {
		h := r.NewAgent("expires")
		r.Pass(365*coretest.Day - 2*time.Minute)
		response, err := r.AskToken(h)
		r.OK(err)
		r.Is("the token ends with the AID", response.ExpiresIn <= 120, true)
		r.Pass(2 * time.Minute)
		r.Is("status", r.Record(h.ID).Status, api.AgentExpired)
		r.Is("verdict", r.JudgeAID(h.Record.AID), "aid_expired")
		r.Refused(coretest.Err(r.AskToken(h)), registry.Unauthenticated, "invalid_client", "expired")
		r.Refused(coretest.Err(r.RenewAs(h)), registry.Forbidden, "agent_expired")
		r.Is("status", r.Got(r.Renew(ctx, r.Admin, h.ID)).Status, api.AgentActive)
	})
}
