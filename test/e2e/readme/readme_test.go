//go:build e2e

package readme

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

func TestQuickStart(t *testing.T) {
	r := newReader(t)
	steps := r.steps("README.md", 3)
	sidecar := filepath.Join(clone, "bin/agentroot-sidecar")
	harness.OK(t, os.RemoveAll(sidecar))          // a guide may have built it
	harness.Run(t, clone, r.shell("make server")) // apart, since that can take longer than a start may

	server := harness.Start(t, r.shell("exec "+steps[0].Commands))
	harness.Eventually(t, "the next command to type", func() error {
		if !strings.Contains(server.Output(), "agents register") {
			return errors.New(server.Output())
		}
		return nil
	})
	if _, err := os.Stat(sidecar); err == nil {
		t.Error("make run waited for the sidecar to be built")
	}
	out := r.follow(steps[1:]...)
	for _, want := range []string{`Valid AID\nAgent +my-agent`, `(?ms)^hello$.*token_required.*"status":403,"code":"token_refused".*revoked`} {
		if !regexp.MustCompile(want).MatchString(out) {
			t.Errorf("the output lacks %s:\n%s", want, out)
		}
	}
	if out, err := r.shell("bin/registryctl verify aid.json").CombinedOutput(); err == nil || !strings.Contains(string(out), "agent_revoked") {
		t.Errorf("verify after the revocation: %v: %s", err, out)
	}
	if link := harness.Run(t, clone, r.shell("bin/registryctl console")); !strings.HasPrefix(link, "http://"+r.registry+"/console/") {
		t.Errorf("the console is at %s", link)
	}
}

func TestTheMCPGuide(t *testing.T) {
	r := newReader(t)
	r.env = append(r.env, "npm_config_prefer_offline=true", "npm_config_ignore_scripts=true", "npm_config_audit=false")
	// A busy machine may need more than the reader's second.
	r.replace = append(r.replace, "sleep 1 ", "for _ in {1..300}; do node agent.mjs list_tickets | grep refused >/dev/null && break; done ")
	r.follow(r.steps("docs/guide-mcp.md", 8)...)
}

func TestTheFleetGuide(t *testing.T) {
	r := newReader(t)
	r.follow(r.steps("docs/guide-fleet.md", 15)...)
}
