//go:build e2e

package faults

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
)

// A site is an operator's shell beside a fleet's first replica.
type site struct {
	*fleet
	dir, databaseURL string
}

func newSite(f *fleet, databaseURL string) *site {
	return &site{fleet: f, dir: f.t.TempDir(), databaseURL: databaseURL}
}

func (s *site) run(script string) (string, error) {
	first := s.replicas[0]
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = s.dir
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(harness.Program(s.t, "registry"))+":"+os.Getenv("PATH"),
		"REGISTRY_DATA_DIR="+first.DataDir, "REGISTRY_DATABASE_URL="+s.databaseURL, "REGISTRY_URL="+first.URL, "REGISTRY_CREDENTIAL="+first.Admin)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (s *site) mustRun(script string) string {
	s.t.Helper()
	out, err := s.run(script)
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (s *site) mustRefuse(script, cause string) {
	s.t.Helper()
	if out, err := s.run(script); err == nil || !strings.Contains(out, cause) {
		s.t.Errorf("%s: want a refusal with %q, got %v\n%s", script, cause, err, out)
	}
}

// documented returns the manual's block of commands that starts so.
func (s *site) documented(start string) string {
	s.t.Helper()
	manual := string(try(os.ReadFile("../../../docs/operations.md")).must(s.t))
	_, rest, found := strings.Cut(manual, "```sh\n"+start)
	if !found {
		s.t.Fatalf("the manual has no block that starts with %q", start)
	}
	rest, _, _ = strings.Cut(rest, "```")
	return start + rest
}

// export saves the list and JWKS, as the manual says.
func (s *site) export() {
	s.t.Helper()
	s.mustRun(s.documented("registryctl revocations export"))
}

func (s *site) saved() (list aip.List) {
	must(s.t, strictjson.Unmarshal(try(os.ReadFile(filepath.Join(s.dir, "revocations.json"))).must(s.t), &list))
	return list
}

func (s *site) stopReplicas() {
	for _, r := range s.replicas {
		r.Stop()
	}
}

// resume starts the replicas and the load after a restore. Of the ledger, only the agents in safe and
// the revocations up to the saved list must have survived. No version may go back, and the log must have a new origin.
func (s *site) resume(safe map[string]api.Agent) {
	s.t.Helper()
	for _, r := range s.replicas {
		r.Start(s.t, "--database-url="+s.databaseURL)
		r.Admin = s.replicas[0].Admin
	}
	origin, _, _ := strings.Cut(string(try(get(s.t.Context(), s.replicas[0].URL+"/v1/log/key")).must(s.t)), "+")
	for checkpoint := range s.checkpoints {
		if strings.HasPrefix(checkpoint, origin+"\n") {
			s.t.Fatalf("the log has forked, and is still called %s", origin)
		}
	}
	clear(s.checkpoints)
	s.agents = maps.Clone(safe)
	saved := s.saved().Version
	maps.DeleteFunc(s.lists, func(version int64, _ []string) bool { return version > saved })
	maps.DeleteFunc(s.revocations, func(_ string, version int64) bool { return version > saved })
	s.startLoad()
}
