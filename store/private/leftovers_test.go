package private

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestKilledRegistry(t *testing.T) {
	t.Parallel()
	dir := seeded(t, strings.Repeat("x", 100))
	self, err := os.Executable()
	must(t, err)
	registry, url := startRegistry(t, self, "", dir, nil)
	expect(t, url, "INSERT INTO kept VALUES ('acknowledged') RETURNING note", "acknowledged")
	old := readPIDFile(filepath.Join(dir, "postgres"))
	must(t, registry.Process.Kill())
	expectError(t, registry.Wait(), "killed")

	unlock, err := Lock(dir)
	must(t, err)
	defer unlock()
	expect(t, mustStart(t, dir).URL(), "SELECT count(*)::text FROM kept", "2")
	if _, err := os.Stat(old.sockets); err == nil {
		t.Errorf("%s was left behind", old.sockets)
	}
}

func TestServerLeftRunningIsReplaced(t *testing.T) {
	t.Parallel()
	dir := seeded(t, "data")
	c, err := prepare(t.Context(), dir, quiet)
	must(t, err)
	orphan, err := (&Server{cluster: c, sockets: c.dir}).launch(t.Context())
	must(t, err)
	expectKept(t, mustStart(t, dir).URL())
	<-orphan.exited
	must(t, orphan.err)
}

func TestStaleLockFiles(t *testing.T) {
	t.Parallel()
	dir := seeded(t, "data")
	s := mustStart(t, dir)
	live, err := os.ReadFile(filepath.Join(s.dir, "postmaster.pid"))
	must(t, err)
	must(t, s.Stop())

	// The dead server's id now belongs to another process of the same account.
	bystander := exec.CommandContext(t.Context(), "sleep", "600")
	bystander.SysProcAttr = &syscall.SysProcAttr{Credential: s.account}
	must(t, bystander.Start())
	_, rest, _ := strings.Cut(string(live), "\n")
	for _, text := range []string{fmt.Sprintf("%d\n%s", bystander.Process.Pid, rest), "", "\x00\x00\x00"} {
		for _, name := range []string{"postmaster.pid", socketName + ".lock"} {
			must(t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o644))
		}
		if _, ok := Running(dir); ok {
			t.Errorf("Running with the lock file %q", text)
		}
		s := mustStart(t, dir)
		expectKept(t, s.URL())
		must(t, s.Stop())
	}
	must(t, bystander.Process.Kill())
	expectError(t, bystander.Wait(), "killed") // and not by an earlier SIGINT
}

func TestDeadServerIsStartedAgain(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"short", strings.Repeat("long", 25)} {
		s := mustStart(t, seeded(t, name))
		expect(t, s.URL(), "INSERT INTO kept VALUES ('acknowledged') RETURNING note", "acknowledged")
		if s.sockets != s.dir {
			must(t, os.RemoveAll(s.sockets)) // as a cleaner of /tmp would
		}
		old := readPIDFile(s.dir).pid
		must(t, syscall.Kill(old, syscall.SIGKILL))
		eventually(t, "the server is back", func() bool {
			f := readPIDFile(s.dir)
			return f.pid != old && f.ready
		})
		expect(t, s.URL(), "SELECT count(*)::text FROM kept", "2")
	}
}

func TestCopyOfLiveDirectoryLeavesTheOriginalAlone(t *testing.T) {
	t.Parallel()
	original := mustStart(t, seeded(t, "a,b"))
	dir := seeded(t, "copy")
	live, err := os.ReadFile(filepath.Join(original.dir, "postmaster.pid"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "postgres", "postmaster.pid"), live, 0o600))
	if url, ok := Running(dir); ok {
		t.Errorf("the copy runs at %s", url)
	}
	pid := readPIDFile(original.dir).pid
	expectKept(t, mustStart(t, dir).URL())
	expectKept(t, original.URL())
	if readPIDFile(original.dir).pid != pid {
		t.Error("the original was stopped")
	}
}

func FuzzPIDFile(f *testing.F) {
	for _, sockets := range []string{".", "/tmp/agentroot-db-1", "/tmp/agentroot-db-1/../../etc", "/var/run/postgresql"} {
		for _, pid := range []string{"42", "-1", "0", "4294967295"} {
			f.Add(pid + "\n/data\n1700000000\n5432\n" + sockets + "\n\n  1  2\nready   \n")
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		file := parsePIDFile("/data", text)
		if file.sockets == "" {
			return
		}
		if int32(file.pid) <= 1 {
			t.Errorf("would signal %d", file.pid)
		}
		if file.sockets != "/data" && filepath.Dir(filepath.Clean(file.sockets)) != "/tmp" {
			t.Errorf("would remove %q", file.sockets)
		}
	})
}
