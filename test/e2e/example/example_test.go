//go:build e2e

// Package example_test runs the examples as their readers do.
package example_test

import (
	"os"
	"os/exec"
	"regexp"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

func TestMain(m *testing.M) {
	defer harness.Cleanup()
	m.Run()
}

func TestMCP(t *testing.T) {
	r := harness.Serve(t, t.TempDir())
	story := regexp.MustCompile(`^Registered (\S+)
The tool answers: Hello, (\S+)
Revoked \S+
The MCP server refuses: DPoP .*error_description="agent_revoked"
The registry gives no new token: .*revoked.*
$`)
	for range 2 { // the first run must not spoil the next
		cmd := exec.CommandContext(t.Context(), "go", "run", ".")
		cmd.Dir, cmd.Env, cmd.Stderr = "../../../examples/mcp", append(os.Environ(), "REGISTRY_DATA_DIR="+r.DataDir), t.Output()
		out, err := cmd.Output()
		if match := story.FindStringSubmatch(string(out)); err != nil || match == nil || match[1] != match[2] {
			t.Fatalf("go run: %v\n%s", err, out)
		}
		t.Logf("%s", out)
	}
}
