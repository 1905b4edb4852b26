//go:build deploy

// Package deploy_test runs what we ship where it is meant to run: the .deb under systemd, the image under runc,
// the registry on the oldest and the newest PostgreSQL, and the manifests on a Kubernetes API server.
package deploy_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

var checkout, _ = filepath.Abs("../..")

func TestMain(m *testing.M) {
	if os.Geteuid() != 0 {
		fmt.Fprintln(os.Stderr, "These tests start containers, so run them as root.")
		os.Exit(1)
	}
	code := m.Run()
	harness.Cleanup()
	os.Exit(code)
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run returns what a command that must succeed printed.
func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var messages strings.Builder
	cmd.Stderr = &messages
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &messages)
	}
	return strings.TrimSpace(string(out))
}

// A shell returns the command that runs a script in some place, up to its first failure.
type shell func(script string) *exec.Cmd

// here is a shell on this machine.
func here(dir string, env ...string) shell {
	return func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), env...)
		return cmd
	}
}

func (sh shell) run(t *testing.T, script string) string {
	t.Helper()
	return run(t, sh(script))
}

func (sh shell) expect(t *testing.T, script, want string) {
	t.Helper()
	if got := sh.run(t, script); got != want {
		t.Errorf("%s: got %q, want %q", script, got, want)
	}
}

// refused demands that a script fails and gives this cause, and returns what it printed.
func (sh shell) refused(t *testing.T, script, cause string) string {
	t.Helper()
	out, err := sh(script).CombinedOutput()
	if err == nil || !strings.Contains(string(out), cause) {
		t.Fatalf("%s: got %v, want a failure with %q\n%s", script, err, cause, out)
	}
	return string(out)
}

// start runs a server until the test ends, and shows its output if the test fails.
func (sh shell) start(t *testing.T, command string) *harness.Process {
	return harness.StartShown(t, sh("exec "+command))
}

// await repeats a script until it succeeds.
func (sh shell) await(t *testing.T, script string) {
	t.Helper()
	harness.Eventually(t, script, func() error {
		if out, err := sh(script).CombinedOutput(); err != nil {
			return fmt.Errorf("%w\n%s", err, out)
		}
		return nil
	})
}

// publicDir returns a temporary directory that every user may enter.
func publicDir(t *testing.T) string {
	dir := t.TempDir()
	ok(t, os.Chmod(filepath.Dir(dir), 0o755))
	ok(t, os.Chmod(dir, 0o755))
	return dir
}
