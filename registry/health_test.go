package registry_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAFullDiskIsReportedUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	r := coretest.New(t, func(o *coretest.Options) { o.Log = slog.New(slog.NewTextHandler(log, nil)) })
	agent := r.NewAgent("agent")
	r.Is("database_writable", r.Sample("database_writable"), 1)

	const full = `RAISE disk_full USING MESSAGE = 'No space left on device'`
	db := r.DB()
	undo := []func(){db.Inject("events", "BEFORE INSERT ON journal", full), db.Inject("probes", "BEFORE INSERT ON tickets", full)}
	_, err = r.Revoke(t.Context(), r.Admin, api.Revoke{Type: api.RevokeAgent, Target: agent.ID})
	r.Is("the refusal's kind", registry.Explain(err).Kind, registry.Unavailable)
	health := r.Health()
	r.Is("health", health.Status, api.Degraded)
	r.Is("its reason", strings.Contains(strings.Join(health.Problems, ""), "refuses writes, because its disk is full"), true)
	r.Is("database_writable", r.Sample("database_writable"), 0)
	r.Until("an error in the log", func() bool {
		text, _ := os.ReadFile(log.Name())
		for line := range strings.Lines(string(text)) {
			if strings.Contains(line, "level=ERROR") && strings.Contains(line, "write to the database") {
				return strings.Contains(line, "No space left on device")
			}
		}
		return false
	})

	for _, free := range undo {
		free()
	}
	r.AwaitHealth(api.Healthy) // with no write from a client
	r.Is("database_writable", r.Sample("database_writable"), 1)
	r.End(api.RevokeAgent, agent.ID)
}
