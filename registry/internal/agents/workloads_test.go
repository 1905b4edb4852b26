package agents_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

func matching(r *coretest.Replica, filter api.AgentFilter) int {
	r.T.Helper()
	found, err := r.Agents(r.T.Context(), filter, api.Page{Limit: 100})
	r.OK(err)
	return len(found.Agents)
}

func agentCounts(r *coretest.Replica) api.AgentCounts {
	r.T.Helper()
	stats, err := r.Stats(r.T.Context())
	r.OK(err)
	return stats.Agents
}

func TestRevokingAWorkload(t *testing.T) {
	r, platform := joinable(t)
	ctx := t.Context()
	first, second := r.NewInstance("ci", platform.Token(nil)), r.NewInstance("ci", platform.Token(nil))
	neighbour := r.NewInstance("ci", platform.Token(issuertest.Members{"project": "web-2"}))
	revoke := func(req api.Revoke) (api.Revoked, error) { return r.Revoke(ctx, r.Admin, req) }
	r.Refused(coretest.Err(revoke(api.Revoke{Type: api.RevokeWorkload, Target: "cd.web"})), registry.NotFound, "workload_not_found")
	r.Refused(coretest.Err(revoke(api.Revoke{Type: api.RevokeWorkload, Target: first.ID})), registry.Invalid, "invalid_request", "up to the @")
	r.Refused(coretest.Err(revoke(api.Revoke{Type: api.RevokeWorkload, Target: "ci.web", Prefix: "x"})), registry.Invalid, "invalid_request")
	r.Refused(coretest.Err(revoke(api.Revoke{Type: api.RevokeAgents, Rule: "cd"})), registry.NotFound, "rule_not_found")
	r.Refused(coretest.Err(revoke(api.Revoke{Type: api.RevokeAgent, Target: first.ID, Rule: "ci"})), registry.Invalid, "invalid_request")
	rehearsal, err := revoke(api.Revoke{Type: api.RevokeWorkload, Target: "ci.web", DryRun: true})
	r.OK(err)
	r.Is("a dry run", []any{rehearsal.Revoked, rehearsal.Count, len(r.List(registry.FullList).Agents)}, "[false 2 0]")

	token := r.Token(first)
	revoked := r.End(api.RevokeWorkload, "CI.web")
	r.Is("the answer", []any{revoked.Target, revoked.Count, revoked.Published}, "[ci.web 2 true]")
	r.Is("a repeat's time", r.End(api.RevokeWorkload, "ci.web").RevokedAt, revoked.RevokedAt)
	r.Is("verdicts", []string{r.JudgeToken(token), r.JudgeAID(second.Record.AID), r.JudgeAID(neighbour.Record.AID)}, "[agent_revoked agent_revoked valid]")
	r.Is("the entry that any verifier knows", r.Listed(aip.RevokedAgents, first.ID), "unspecified")
	next := platform.Token(nil)
	r.Refused(coretest.Err(r.JoinAs(coretest.NewHolder(""), "ci", next)), registry.Forbidden, "workload_revoked")
	verdict, err := r.TestTrustRule(ctx, "ci", api.TrustTest{IdentityToken: next})
	r.OK(err)
	r.Is("trust test passes", verdict.Passed, false)

	r.Done(r.AllowWorkload(ctx, r.Admin, "ci.web", ""))
	r.Token(r.NewInstance("ci", next))
	r.Is("a token from before", r.JudgeToken(token), "agent_revoked")

	r.End(api.RevokeWorkload, "ci.not-yet")
	r.Pass(2 * time.Hour)
	r.Is("entries that outlast the AIDs", len(r.List(registry.FullList).Agents), 1)
	r.Refused(coretest.Err(r.JoinAs(coretest.NewHolder(""), "ci", platform.Token(issuertest.Members{"project": "not-yet"}))), registry.Forbidden, "workload_revoked")

	last := r.NewInstance("ci", platform.Token(nil))
	r.Done(r.DeleteTrustRule(ctx, r.Admin, "ci"))
	revoked, err = revoke(api.Revoke{Type: api.RevokeAgents, Rule: "ci"})
	r.OK(err)
	r.Is("by a deleted rule", revoked.AgentIDs, []string{last.ID})
}

func TestAManagerRevokesOnlyItsOwnWorkloads(t *testing.T) {
	r, platform := joinable(t)
	credential, err := r.CreateCredential(t.Context(), r.Admin, api.Grant{Name: "web", Role: api.RoleManager, AgentPrefix: "CI.web@"})
	r.OK(err)
	own, foreign := r.NewInstance("ci", platform.Token(nil)), r.NewInstance("ci", platform.Token(issuertest.Members{"project": "web-2"}))
	for req, want := range map[api.Revoke]string{
		{Type: api.RevokeWorkload, Target: "ci.web-2"}:                    "Forbidden/outside_grant",
		{Type: api.RevokeWorkload, Target: "ci.web-2", DryRun: true}:      "Forbidden/outside_grant",
		{Type: api.RevokeAgents, Workload: "ci.web-2"}:                    "Forbidden/outside_grant",
		{Type: api.RevokeAgents, Rule: "ci"}:                              "Forbidden/outside_grant",
		{Type: api.RevokeAgents, Workload: "ci.web-2", Prefix: "ci.web@"}: "ok",
		{Type: api.RevokeAgents, Workload: "ci.web", Prefix: "ci"}:        "ok",
		{Type: api.RevokeWorkload, Target: "ci.web"}:                      "ok",
	} {
		r.Is("the answer to "+req.Type+" "+req.Target+req.Workload+req.Rule, coretest.Outcome(r.Revoke(t.Context(), registry.Actor{Credential: &credential}, req)), want)
	}
	credential.AgentPrefix = "ci."
	r.Refused(coretest.Err(r.Revoke(t.Context(), registry.Actor{Credential: &credential}, api.Revoke{Type: api.RevokeWorkload, Target: "ci.invented"})),
		registry.NotFound, "workload_not_found")
	r.Is("statuses", []api.AgentStatus{r.Record(own.ID).Status, r.Record(foreign.ID).Status}, "[revoked active]")
}

func TestExpiredInstancesLeaveListsAndCounts(t *testing.T) {
	r, platform := joinable(t)
	ctx := t.Context()
	r.NewAgent("bot")
	var pods [4]coretest.Holder
	for i := range pods {
		pods[i] = r.NewInstance("ci", platform.Token(nil))
	}
	r.End(api.RevokeAgent, pods[0].ID)
	r.Done(r.Suspend(ctx, r.Admin, pods[1].ID, ""))
	soon, err := r.ExpiringAgents(ctx, 30*coretest.Day, 10)
	r.OK(err)
	r.Is("about to expire", len(soon), 0)
	r.Is("by a capability", matching(r, api.AgentFilter{Workload: "ci.web", Capability: "read"}), len(pods))
	r.Pass(70 * time.Minute)
	r.Is("just expired", agentCounts(r), api.AgentCounts{Active: 1, Suspended: 1, Revoked: 1, Expired: 2})

	r.Pass(10 * time.Minute)
	r.Is("ended", agentCounts(r), api.AgentCounts{Active: 1, Suspended: 1, Ended: 3})
	for filter, want := range map[api.AgentFilter]int{
		{}: 2, {Status: api.AgentExpired}: 0, {Workload: "ci.web"}: 1,
		{Workload: "ci.web", Status: api.AgentExpired}: 2, {Rule: "ci", Status: api.AgentRevoked}: 1,
	} {
		r.Is("a search", matching(r, filter), want)
	}
	r.Is("a lookup", string(r.Record(pods[2].ID).AID), string(pods[2].Record.AID))
	r.Done(r.Proof(ctx, pods[2].ID))
	r.Done(r.KeyOwner(ctx, pods[2].Thumbprint()))
	_, _, err = r.Register(ctx, r.Admin, coretest.NewHolder(pods[2].ID).Registration())
	r.Refused(err, registry.Conflict, "agent_id_taken")
	r.Refused(coretest.Err(r.JoinAs(pods[0], "ci", platform.Token(nil))), registry.Forbidden, "agent_revoked")

	r.Done(r.JoinAs(pods[2], "ci", platform.Token(nil)))
	r.End(api.RevokeAgent, pods[3].ID)
	r.Pass(time.Second)
	r.Is("after one came back, and one was revoked", agentCounts(r), api.AgentCounts{Active: 2, Suspended: 1, Ended: 2})
	r.Is("its status", r.Record(pods[3].ID).Status, api.AgentRevoked)
	r.Token(pods[2])
	r.Is("by a capability, once back", r.Search(api.AgentFilter{Capability: "deploy:web", Status: api.AgentActive}), []string{pods[2].ID})

	// Rows move with SELECT *, so a migration must change both tables alike.
	const columns = `SELECT attnum, attname, atttypid, attnotnull FROM pg_attribute WHERE attnum > 0 AND attrelid = `
	r.Is("columns that differ", r.DB().Count(`(`+columns+`'agents'::regclass EXCEPT `+columns+`'ended_instances'::regclass) d`), 0)
}

func TestAnInstanceThatAWrongClockEndedIsRevoked(t *testing.T) {
	r, platform := joinable(t)
	pod := r.NewInstance("ci", platform.Token(nil))
	r.Pass(2 * time.Hour)
	r.Done(r.Revoke(t.Context(), r.Admin, api.Revoke{Type: api.RevokeAgents, Rule: "ci"})) // which passes it over
	r.Stop()
	r.Advance(-2 * time.Hour)
	r = r.Sibling()
	r.Pass(2 * time.Minute)
	r.Is("its AID", r.JudgeAID(pod.Record.AID), "agent_revoked")
}

func TestAllowingAWorkloadFinishesItsRevocation(t *testing.T) {
	r, platform := joinable(t)
	pod := r.NewInstance("ci", platform.Token(nil))
	undo := r.DB().Inject("fault", "BEFORE UPDATE ON agents FOR EACH ROW", coretest.RaiseFault)
	_, err := r.TryRevoke(api.Revoke{Type: api.RevokeWorkload, Target: pod.Record.Workload})
	r.Is("it was cut short", err != nil, true)
	undo()
	r.Done(r.AllowWorkload(t.Context(), r.Admin, pod.Record.Workload, ""))
	r.Is("the instance", r.JudgeAID(pod.Record.AID), "agent_revoked")

	next := r.NewInstance("ci", platform.Token(nil))
	r.Done(r.AllowWorkload(t.Context(), r.Admin, pod.Record.Workload, ""))
	r.Is("a later one, after a repeat", r.JudgeAID(next.Record.AID), "valid")
}
