package agents_test

import (
	"context"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestABulkRevocationIsNeverLeftHalfDoneUnsaid(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	r.NewAgent("real")
	db := r.DB()
	db.SQL(`INSERT INTO agents SELECT 'copy-' || i, 'Copy-' || i, version, status, held, aid, revision, signing_key, damaged, log_index,
		expires_at, needed_until, keys, key_deadline, operator, registered_by, request_hash FROM agents, generate_series(1000, 3099) AS i`)
	req := api.Revoke{Type: api.RevokeAgents, Prefix: "copy-"}

	undo := db.Inject("fault", "BEFORE UPDATE ON agents FOR EACH ROW WHEN (NEW.id = 'copy-2000')", coretest.RaiseFault)
	r.Refused(coretest.Err(r.TryRevoke(req)), registry.Internal, "internal", "only 1000 of the agents", "a repeat does the rest")
	undo()

	db.Inject("stall", "BEFORE UPDATE ON agents FOR EACH STATEMENT", coretest.WaitAtGate)
	open := db.ShutGate()
	ctx, hangUp := context.WithCancel(t.Context())
	done := make(chan api.Revoked)
	go func() {
		revoked, _ := r.Revoke(ctx, r.Admin, req)
		done <- revoked
	}()
	db.AwaitStall()
	hangUp()
	open()
	revoked := <-done
	r.Is("still active, after the caller left", db.Count(`agents WHERE status = 'active'`), 1)
	r.Is("the answer", []any{revoked.Count, len(revoked.AgentIDs), revoked.AgentIDs[0]}, "[1100 100 Copy-2000]")
}
