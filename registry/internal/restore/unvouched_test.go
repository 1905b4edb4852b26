package restore_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestARestoreDoesNotVouchForExpiredAgents(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t, coretest.AIDLife(time.Hour))
	r.NewAgent("revoked")
	r.NewAgent("idle")
	r.End(api.RevokeAgentKey, r.NewAgent("keyless").Thumbprint())
	r.Pass(50 * time.Minute)
	live := r.NewAgent("live")
	dump := r.BackUp()
	r.End(api.RevokeAgent, "revoked")
	r.Pass(15 * time.Minute)
	r.Is("entries", r.Totals().Revocations, 0)
	r = r.Restored(dump)

	r.Refused(coretest.Err(r.Renew(ctx, r.Admin, "revoked")), registry.Conflict, "agent_unvouched")
	r.Refused(coretest.Err(r.SetKey(coretest.NewHolder("revoked"), nil)), registry.Conflict, "agent_unvouched")
	r.Refused(coretest.Err(r.Rename("revoked")), registry.Conflict, "agent_unvouched")
	r.Done(r.RenewAs(live))
	r.Is("named", r.Search(api.AgentFilter{Unvouched: true}), "[idle keyless revoked]")
	r.Is("the record says so", r.Record("idle").Unvouched, true)

	r.End(api.RevokeAgent, "revoked")
	r.Resume("idle")
	r.Is("renewed", r.Got(r.Renew(ctx, r.Admin, "idle")).Status, api.AgentActive)
	r.Is("without a key", r.Resume("keyless").Status, api.AgentSuspended)
	r.Is("with a new key", r.Got(r.SetKey(coretest.NewHolder("keyless"), nil)).Status, api.AgentActive)
	r.Is("left", r.Search(api.AgentFilter{Unvouched: true}), "[]")
	r.Is("in the journal", r.Subjects(api.EventFilter{Type: "agent.vouched", Oldest: true}), "[idle keyless]")
}
