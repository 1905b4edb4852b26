package agents_test

import (
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAManagerGainsNothingAboveItsCeiling(t *testing.T) {
	t.Parallel()
	r, ctx := coretest.New(t), t.Context()
	manager := r.NewCredential(api.Grant{Role: api.RoleManager, AgentPrefix: "team-", Operator: "Acme", Capabilities: []string{"read:*"}})
	gifts := func(id string) []error {
		return []error{
			coretest.Err(r.Renew(ctx, manager, id)),
			coretest.Err(r.Correct(ctx, manager, id, api.Correction{Capabilities: &[]string{"read:a"}, Operator: new("Acme")})),
			coretest.Err(r.RotateAgentKey(ctx, manager, id, api.KeyRotation{NewPublicKey: coretest.NewHolder(id).PEM()})),
			coretest.Err(r.Reinstate(ctx, manager, id, "")),
		}
	}

	r.Run("an agent that it could not have registered", func(r *coretest.Replica) {
		branded := r.NewAgent("team-branded", "read:a")
		r.Done(r.Correct(ctx, r.Admin, branded.ID, api.Correction{Operator: new("Other")}))
		for _, h := range []coretest.Holder{r.NewAgent("team-writer", "read:a", "write"), r.NewAgent("team-all", "*"), branded} {
			for _, err := range gifts(h.ID) {
				r.Refused(err, registry.Forbidden, "outside_grant", "only suspend or revoke")
			}
			r.Is("status", r.Got(r.Suspend(ctx, manager, h.ID, "")).Status, api.AgentSuspended)
			r.Done(r.Revoke(ctx, manager, api.Revoke{Type: api.RevokeAgent, Target: h.ID}))
		}
	})
	r.Run("a correction beyond its limits", func(r *coretest.Replica) {
		h := r.NewAgent("team-reader", "read:a")
		for _, req := range []api.Correction{{Capabilities: &[]string{"read:a", "write"}}, {Capabilities: &[]string{"*"}}, {Operator: new("Other")}} {
			r.Refused(coretest.Err(r.Correct(ctx, manager, h.ID, req)), registry.Forbidden, "outside_grant")
		}
		r.Is("the first AID", r.JudgeAID(h.Record.AID), "valid")
		for _, err := range gifts(h.ID) {
			r.OK(err)
		}
	})
	r.Run("an agent that a restore could not vouch for", func(r *coretest.Replica) {
		h := r.NewAgent("team-restored")
		r.SQL(`UPDATE agents SET unvouched = true WHERE id = $1`, h.ID)
		for _, err := range gifts(h.ID) {
			r.Refused(err, registry.Conflict, "agent_unvouched")
		}
	})
	r.Run("it replaces its own agent's leaked key", func(r *coretest.Replica) {
		leaked, next := r.NewAgent("team-leaked", "read:a"), coretest.NewHolder("team-leaked")
		r.Done(r.Revoke(ctx, manager, api.Revoke{Type: api.RevokeAgentKey, Target: leaked.Thumbprint()}))
		record := r.Got(r.RotateAgentKey(ctx, manager, next.ID, api.KeyRotation{NewPublicKey: next.PEM()}))
		r.Is("the new AID", r.JudgeAID(record.AID), "valid")
		r.Is("the old key's entry", r.Listed(aip.RevokedAgentKeys, leaked.Thumbprint()), "unspecified")
	})
	r.Run("it needs a prefix", func(r *coretest.Replica) {
		_, err := r.CreateCredential(ctx, r.Admin, api.Grant{Name: "m", Role: api.RoleManager})
		r.Refused(err, registry.Invalid, "invalid_request", "agent_prefix is required")
	})
}

func TestAManagerReinstatesAnInstanceByWhatItsRuleGives(t *testing.T) {
	r, platform := joinable(t)
	manager := func(capabilities ...string) registry.Actor {
		return r.NewCredential(api.Grant{Role: api.RoleManager, AgentPrefix: "ci.", Operator: "Acme", Capabilities: capabilities})
	}
	pod, narrow := r.NewInstance("ci", platform.Token(nil)), manager("read")
	req := r.Joining(pod, "ci", platform.Token(nil))
	req.Capabilities = []string{"read"}
	_, _, err := r.Join(t.Context(), registry.Actor{}, req)
	r.OK(err)
	reinstates := func(by registry.Actor) string {
		r.Pause(pod.ID)
		return coretest.Outcome(r.Reinstate(t.Context(), by, pod.ID, ""))
	}
	r.Is("below the rule, and up to it", []string{reinstates(narrow), reinstates(manager("*"))}, "[Forbidden/outside_grant ok]")
	r.Done(r.DeleteTrustRule(t.Context(), r.Admin, "ci"))
	r.Is("without the rule", reinstates(manager("*")), "Forbidden/outside_grant")
	r.Done(r.Rename(pod.ID))
	r.Is("after a correction", reinstates(narrow), "ok")
}
