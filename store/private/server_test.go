package private

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestDurableAndPrivate(t *testing.T) {
	t.Parallel()
	dir := seeded(t, "data")
	must(t, os.Chmod(dir, 0o700))
	secret := filepath.Join(dir, "master.key")
	must(t, os.WriteFile(secret, []byte("secret"), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "postgres", "postgresql.auto.conf"), []byte("listen_addresses = 'localhost'\n"), 0o600))
	s := mustStart(t, dir)
	for name, want := range map[string]string{
		"fsync": "on", "synchronous_commit": "on", "full_page_writes": "on", "data_checksums": "on",
		"listen_addresses": "", "server_encoding": "UTF8", "max_connections": "300",
	} {
		expect(t, s.URL(), "SHOW "+name, want)
	}
	expect(t, s.URL(), "SELECT datcollate::text FROM pg_database WHERE datname = current_database()", "C")
	for _, path := range []string{filepath.Dir(dir), dir, s.dir, filepath.Join(s.sockets, socketName)} {
		info, err := os.Stat(path)
		must(t, err)
		if info.Mode().Perm() != 0o700 {
			t.Errorf("%s has mode %s", path, info.Mode())
		}
		if !strings.HasPrefix(path, s.dir) && int(ownerOf(info).Uid) != os.Geteuid() {
			t.Errorf("%s changed hands", path)
		}
	}
	if os.Geteuid() == 0 { // an ordinary user's server is that user
		for _, path := range []string{secret, "../master.key"} {
			_, err := tryQuery(s.URL(), "SELECT pg_read_file('"+path+"')")
			expectError(t, err, "Permission denied")
		}
	}
}

func TestAwkwardPaths(t *testing.T) {
	t.Parallel()
	for name, path := range map[string]string{
		"punctuation": `é a+b&c='"%41$x#?`,
		"comma":       "a,b",
		"long":        strings.Repeat("long name ", 12),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := seeded(t, path)
			s := mustStart(t, dir)
			expectKept(t, s.URL())
			if dump := tool(t, nil, "pg_dump", s.URL()); !bytes.Contains(dump, []byte("naïve 🙂")) {
				t.Errorf("the dump lacks the row:\n%s", dump)
			}
			link := filepath.Join(t.TempDir(), "link")
			must(t, os.Symlink(dir, link))
			if url, ok := Running(link); !ok || url != s.URL() {
				t.Errorf("Running = %q, %t; want %q", url, ok, s.URL())
			}
			must(t, s.Stop())
			if _, ok := Running(dir); ok {
				t.Error("Running after Stop")
			}
			if _, err := os.Stat(s.sockets); s.sockets != s.dir && err == nil {
				t.Errorf("%s was left behind", s.sockets)
			}
		})
	}
}

func tool(t *testing.T, input []byte, name string, args ...string) []byte {
	t.Helper()
	path, err := Binary(name)
	must(t, err)
	cmd := exec.Command(path, args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), os.Stderr
	out, err := cmd.Output()
	must(t, err)
	return out
}

func TestBackupRestoresOverHalfFinishedInitdb(t *testing.T) {
	t.Parallel()
	from := seeded(t, "from")
	mustStart(t, from)
	url, _ := Running(from)
	dump := tool(t, nil, "pg_dump", "--format=custom", url)

	to := t.TempDir()
	must(t, os.MkdirAll(filepath.Join(to, "postgres.init", "base"), 0o700))
	must(t, os.WriteFile(filepath.Join(to, "postgres.init", "PG_VERSION"), []byte("15\n"), 0o600))
	must(t, os.Mkdir(filepath.Join(to, "postgres"), 0o755))
	if Exists(to) {
		t.Error("a half-finished database exists")
	}
	s := mustStart(t, to)
	if entries, _ := os.ReadDir(to); !Exists(to) || len(entries) != 1 {
		t.Errorf("Exists = %t, with %v", Exists(to), entries)
	}
	tool(t, dump, "pg_restore", "--single-transaction", "--dbname", s.URL())
	expectKept(t, s.URL())
}

func TestOrdinaryUserDrainsAfterCtrlC(t *testing.T) {
	t.Parallel()
	home := shortTempDir(t)
	program := filepath.Join(home, "registry")
	self, err := os.Executable()
	must(t, err)
	must(t, exec.Command("cp", self, program).Run())
	var account *syscall.Credential
	if os.Geteuid() == 0 {
		account = &syscall.Credential{Uid: 65534, Gid: 65534}
		must(t, os.Chown(home, 65534, 65534))
	}
	registry, url := startRegistry(t, program, home, "relative/my data", account)
	dir := filepath.Join(home, "relative", "my data")
	if _, err := Lock(dir); !errors.Is(err, ErrLocked) {
		t.Errorf("a second Lock: %v", err)
	}
	if got, _ := Running(dir); got != url {
		t.Errorf("Running = %q, want %q", got, url)
	}
	must(t, syscall.Kill(-registry.Process.Pid, syscall.SIGINT))
	must(t, registry.Wait())
	if _, ok := Running(dir); ok {
		t.Error("the server outlived its registry")
	}

	s := mustStart(t, dir)
	expect(t, s.URL(), "SELECT note FROM drained", "yes")
	if account != nil && s.account.Uid != account.Uid {
		t.Errorf("root took the user's database for user %d", s.account.Uid)
	}
}

func TestLockIsReleased(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new")
	for range 2 {
		unlock, err := Lock(dir)
		must(t, err)
		if _, err := Lock(dir); !errors.Is(err, ErrLocked) {
			t.Errorf("a second Lock: %v", err)
		}
		unlock()
	}
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	dir := seeded(t, "data")
	start := func() error {
		_, err := Start(t.Context(), dir, quiet)
		return err
	}
	must(t, os.WriteFile(filepath.Join(dir, "postgres", "postgresql.auto.conf"), []byte("work_mem = 'plenty'\n"), 0o600))
	expectError(t, start(), "work_mem")

	version := filepath.Join(dir, "postgres", "PG_VERSION")
	must(t, os.WriteFile(version, []byte("9.1\n"), 0o600))
	expectError(t, start(), "made by PostgreSQL 9.1", "postgresql-9.1")

	must(t, os.Remove(version))
	expectError(t, start(), "no PG_VERSION")
	_, err := os.Stat(filepath.Join(dir, "postgres", "global", "pg_control"))
	must(t, err)
}

func TestCancelledStartLeavesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Start(ctx, dir, quiet); !errors.Is(err, context.Canceled) {
		t.Errorf("Start: %v", err)
	}
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		t.Errorf("left behind: %v", entries)
	}
}

func TestLinkedDirectoryIsUsedButNeverChanged(t *testing.T) {
	t.Parallel()
	elsewhere, dir := filepath.Join(seeded(t, "disk"), "postgres"), shortTempDir(t)
	must(t, os.Chmod(elsewhere, 0o755))
	must(t, os.Symlink(elsewhere, filepath.Join(dir, "postgres")))
	_, err := Start(t.Context(), dir, quiet)
	expectError(t, err, "must have mode 0700")

	must(t, cluster{account: chooseAccount(elsewhere)}.own(elsewhere))
	expectKept(t, mustStart(t, dir).URL())
}
