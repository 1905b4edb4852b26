//go:build e2e

// Package readme runs the README's quick start and the guides as they are written.
package readme

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/agentroot/agentroot/test/guide"
	"github.com/agentroot/agentroot/test/harness"
)

// clone is a copy of the sources with nothing built. The pages share it, so that each program is linked once.
var clone string

const copyTree = `tar -C ../../.. -c --exclude=./.git --exclude=./.tools --exclude=./bin --exclude=./dist \
	--exclude=./agent.pem --exclude=./aid.json . | tar -x -C "$0"`

func TestMain(m *testing.M) {
	var err error
	if clone, err = os.MkdirTemp("", "agentroot-clone-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(clone)
	if out, err := exec.Command("sh", "-ec", copyTree, clone).CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, out))
	}
	m.Run()
}

// A reader follows a page. Free ports and the variables keep that off the machine's own registry.
type reader struct {
	t        *testing.T
	dir      string
	env      []string
	registry string   // the address that stands for 127.0.0.1:8420
	replace  []string // pairs: the page's text, and what stands for it
}

func newReader(t *testing.T) *reader {
	r := &reader{t: t, dir: clone, registry: harness.FreeAddress(t)}
	r.env = append(os.Environ(), "REGISTRY_DATA_DIR="+t.TempDir(), "REGISTRY_LISTEN="+r.registry, "TMPDIR="+t.TempDir())
	r.replace = []string{"127.0.0.1:8420", r.registry}
	for _, port := range []string{"8421", "8422", "8423"} {
		r.replace = append(r.replace, port, strings.TrimPrefix(harness.FreeAddress(t), "127.0.0.1:"))
	}
	return r
}

// steps returns those of a page, which must have that many.
func (r *reader) steps(page string, count int) []guide.Step {
	text, err := os.ReadFile(filepath.Join(clone, page))
	harness.OK(r.t, err)
	steps := guide.Steps(strings.NewReplacer(r.replace...).Replace(string(text)))
	if len(steps) != count {
		r.t.Fatalf("%s has %d blocks of commands, and this test knows %d", page, len(steps), count)
	}
	return steps
}

func (r *reader) shell(script string) *exec.Cmd {
	cmd := exec.Command("bash", "-ec", script)
	cmd.Dir = r.dir
	cmd.Env = r.env
	return cmd
}

// follow runs the steps in one shell, and returns what they printed. Programs that they leave running end with the test.
func (r *reader) follow(steps ...guide.Step) string {
	r.t.Helper()
	output, err := os.Create(filepath.Join(r.t.TempDir(), "output")) // a pipe would stay open for as long as they run
	harness.OK(r.t, err)
	defer output.Close()
	script := r.shell(guide.Script(steps))
	script.Stdout = output
	script.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	harness.OK(r.t, script.Start())
	r.t.Cleanup(func() { _ = syscall.Kill(-script.Process.Pid, syscall.SIGTERM) })
	_ = script.Wait() // Check names the step that failed
	out, err := os.ReadFile(output.Name())
	harness.OK(r.t, err)
	harness.OK(r.t, guide.Check(steps, string(out)))
	return string(out)
}
