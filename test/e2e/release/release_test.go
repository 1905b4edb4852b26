//go:build e2e

// Package release_test holds this checkout to every release: what was written against one keeps working,
// and what one stored opens whole.
package release_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

// releases has the commit of every release, oldest first.
var releases = []string{
	"47cdd6cd576e83d51e9108170b1081b955c994f6",
	"c387905512d6dd24f0ea9a042b68c9531a7569e9",
	"44ffffc233ebd28d291b6e08b962f897ff1484eb",
	"55b5240d8876bdecf9e1518d69de628187855987",
}

// version is a source tree and the programs that were built from it.
type version struct {
	tree string
	harness.Build
}

var (
	checkout, _ = filepath.Abs("../../..")
	today       = version{tree: checkout, Build: harness.Checkout}
)

func TestMain(m *testing.M) {
	code := m.Run()
	harness.Cleanup()
	os.Exit(code)
}

func TestReleases(t *testing.T) {
	// A clone with the first release has the later ones, so a mistyped commit fails and is not skipped.
	if out, err := git("cat-file", "-t", releases[0]).CombinedOutput(); err != nil {
		t.Skipf("this copy lacks the releases' history: use a full clone, or `git fetch --unshallow`\n%v: %s", err, out)
	}
	for _, commit := range releases {
		t.Run(commit[:7], func(t *testing.T) {
			released := unpack(t, commit)
			t.Run("migrations", func(t *testing.T) { testMigrations(t, released) })
			t.Run("api", func(t *testing.T) { testAPI(t, released) })
			t.Run("flags", func(t *testing.T) { testFlags(t, released) })
			t.Run("routes", func(t *testing.T) { testRoutes(t, released) })
			t.Run("stored", func(t *testing.T) { testStored(t, released) })
			t.Run("released_clients", func(t *testing.T) { testClients(t, released, today) })
			t.Run("workloads", func(t *testing.T) { testWorkloads(t, released) })
			t.Run("log_key", func(t *testing.T) { testLogKey(t, released) })
			t.Run("chains", func(t *testing.T) { testChains(t, released) })
			t.Run("ca", func(t *testing.T) { testCA(t, released) })
			t.Run("released_server", func(t *testing.T) { testClients(t, today, released) })
		})
	}
}

func git(args ...string) *exec.Cmd {
	return exec.Command("git", append([]string{"-C", checkout}, args...)...)
}

func unpack(t *testing.T, commit string) version {
	t.Helper()
	archive := filepath.Join(t.TempDir(), "release.tar")
	tree := t.TempDir()
	harness.Run(t, checkout, git("archive", "--output", archive, commit))
	harness.Run(t, tree, exec.Command("tar", "-xf", archive))
	return version{tree: tree, Build: harness.Compile(t, tree)}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	harness.OK(t, err)
	return string(text)
}
