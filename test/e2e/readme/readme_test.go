//go:build e2e

// Package readme runs the README's quick start as it is written.
package readme

import (
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

func TestQuickStart(t *testing.T) {
	readme, err := os.ReadFile("../../../README.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(readme), -1)
	if len(blocks) != 2 {
		t.Fatalf("the README has %d blocks of commands, and this test knows two", len(blocks))
	}
	// The variables keep it off the machine's own registry, and change nothing else.
	checkout, address := t.TempDir(), harness.FreeAddress(t)
	env := append(os.Environ(), "REGISTRY_DATA_DIR="+t.TempDir(), "REGISTRY_LISTEN="+address)
	shell := func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir, cmd.Env = checkout, env
		return cmd
	}
	copyTree := exec.Command("sh", "-ec", `tar -c --exclude=./.git --exclude=./.tools --exclude=./bin --exclude=./dist --exclude=./agent.pem --exclude=./aid.json . | tar -x -C "$0"`, checkout)
	copyTree.Dir = "../../.."
	if out, err := copyTree.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	// Built apart, since that can take longer than a start may.
	if out, err := shell("make build").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}

	server := harness.Start(t, shell("exec "+blocks[0][1]))
	harness.Eventually(t, "the next command to type", func() error {
		if !strings.Contains(server.Output(), "agents register") {
			return errors.New(server.Output())
		}
		return nil
	})
	out, err := shell(blocks[1][1]).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, want := range []string{`Valid AID\nAgent +my-agent`, `(?m)^eyJ[\w-]+\.[\w-]+\.[\w-]+$`, `agent +my-agent +private_key_compromise`} {
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("the output lacks %s:\n%s", want, out)
		}
	}
	if out, err := shell("bin/registryctl verify aid.json").CombinedOutput(); err == nil || !strings.Contains(string(out), "agent_revoked") {
		t.Errorf("verify after the revocation: %v: %s", err, out)
	}
	if out, err := shell("bin/registryctl console").Output(); err != nil || !strings.HasPrefix(string(out), "http://"+address+"/console/") {
		t.Errorf("console: %v: %s", err, out)
	}
}
