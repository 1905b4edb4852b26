package agents_test

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAChangeInBulkIsNeverLeftHalfDoneUnsaid(t *testing.T) {
	t.Parallel()
	logFile, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { logFile.Close() })
	r := coretest.New(t, func(o *coretest.Options) { o.Log = slog.New(slog.NewTextHandler(logFile, nil)) })
	logged := func(pattern string) int {
		text, err := os.ReadFile(logFile.Name())
		r.OK(err)
		return len(regexp.MustCompile(pattern).FindAll(text, -1))
	}
	r.NewAgent("real")
	db := r.DB()
	db.SQL(`INSERT INTO agents SELECT 'copy-' || i, 'Copy-' || i, version, status, held, aid, revision, signing_key, damaged, log_index,
		expires_at, needed_until, keys, key_deadline, operator, registered_by, request_hash FROM agents, generate_series(1000, 3099) AS i`)
	_, err = r.SuspendMany(t.Context(), r.Admin, api.Suspension{AgentFilter: api.AgentFilter{Prefix: "copy-1"}})
	r.OK(err)
	r.Is("the log of a suspension", []int{logged("has begun.*to_be=suspended"), logged("has finished.*suspended=1000")}, "[1 1]")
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
	r.Is("the log, were the server to end now", []int{logged("has begun.*copy-.*to_be=revoked"), logged("has finished.*revoked=")}, "[2 0]")
	hangUp()
	open()
	revoked := <-done
	r.Is("the log", logged("has finished.*revoked=1100"), 1)
	r.Is("still active, after the caller left", db.Count(`agents WHERE status = 'active'`), 1)
	r.Is("the answer", []any{revoked.Count, len(revoked.AgentIDs), revoked.AgentIDs[0]}, "[1100 100 Copy-2000]")
}

func TestAChangeInBulkHitsWhatItsPreviewShowed(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	for _, id := range []string{"a-1", "a-2", "a-held", "a-keyless", "b-1"} {
		r.NewAgent(id, "pay")
	}
	r.NewAgent("a-reads", "read")
	r.Pause("a-held")
	r.End(api.RevokeAgentKey, r.Record("a-keyless").Thumbprint)
	manager := r.NewCredential(api.Grant{Role: api.RoleManager, AgentPrefix: "a-"})
	suspend := func(req api.Suspension) (api.Suspended, error) { return r.SuspendMany(t.Context(), manager, req) }
	r.Refused(coretest.Err(suspend(api.Suspension{})), registry.Invalid, "invalid_request", "which agents")
	r.Refused(coretest.Err(suspend(api.Suspension{AgentFilter: api.AgentFilter{Capability: "pay"}})), registry.Forbidden, "outside_grant")

	payers := api.AgentFilter{Prefix: "a-", Capability: "pay"}
	preview, err := suspend(api.Suspension{AgentFilter: payers, DryRun: true})
	r.OK(err)
	r.Is("the preview", preview.AgentIDs, "[a-1 a-2 a-keyless]")
	r.End(api.RevokeAgent, "a-2")
	r.NewAgent("a-3", "pay") // so that only the count is the same
	r.Refused(coretest.Err(suspend(api.Suspension{AgentFilter: payers, Expect: preview.Digest})), registry.Conflict, "matches_changed")
	revocation := payers.Revocation()
	revocation.Expect = preview.Digest
	r.Refused(coretest.Err(r.TryRevoke(revocation)), registry.Conflict, "matches_changed", "this request changed none")
	r.Is("active", r.Search(api.AgentFilter{Status: api.AgentActive}), "[a-1 a-3 a-reads b-1]")

	preview, err = suspend(api.Suspension{AgentFilter: payers, DryRun: true})
	r.OK(err)
	done, err := suspend(api.Suspension{AgentFilter: payers, Expect: preview.Digest, Reason: "review"})
	r.OK(err)
	r.Is("the answer", []any{done.AgentIDs, done.Published, done.Version - preview.Version}, "[[a-1 a-3 a-keyless] true 1]")
	r.Is("a verdict", r.JudgeAID(r.Record("a-3").AID), "agent_revoked")
	r.Is("the events", r.Subjects(api.EventFilter{Actor: manager.Credential.ID, Oldest: true}), "[a-1 a-3 a-keyless]")
	r.Is("once reinstated", r.Resume("a-3").Status, api.AgentActive)
}
