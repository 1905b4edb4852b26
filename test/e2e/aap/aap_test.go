//go:build e2e

package aap_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	harness.Cleanup()
	os.Exit(code)
}

func TestANodeProverPassesEveryType(t *testing.T) {
	r := harness.Serve(t, t.TempDir(), "--database-url", pgtest.URL(t), "--rate-limit", "off")
	run := func(cmd *exec.Cmd) []byte {
		t.Helper()
		cmd.Stderr = t.Output()
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v", cmd.Path, err)
		}
		return out
	}
	var last aap.Result
	passed := map[aap.ChallengeType]bool{}
	for line := range bytes.Lines(run(exec.CommandContext(t.Context(), "node", "prover.mjs", r.URL))) {
		if err := json.Unmarshal(line, &last); err != nil {
			t.Fatal(err)
		}
		passed[last.ChallengeType] = last.Verified
	}
	for _, kind := range []aap.ChallengeType{"poem", "math", "reverse", "wordplay", "description"} {
		if !passed[kind] {
			t.Fatalf("%s was never passed: %v", kind, passed)
		}
	}

	key := filepath.Join(t.TempDir(), "agent.pem")
	run(r.Ctl(t, "keygen", "--out", key))
	if aid := run(r.Ctl(t, "agents", "register", "bot", "--key", key, "--aap-attestation", last.Attestation)); !bytes.Contains(aid, []byte(last.PublicID)) {
		t.Errorf("the AID lacks %s: %s", last.PublicID, aid)
	}
}
