//go:build deploy

package deploy_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

// versions are the releases of PostgreSQL that are tested, by major version.
var versions = map[int]string{14: "14.23", 18: "18.6"}

// A server is a PostgreSQL with our roles, which an admin who is no superuser has made. Every role needs its password.
type server struct {
	sockets string
	port    string
}

func startServer(t *testing.T, major int) server {
	// Not under .tools: the checkout may be closed to other users, and a copy would still read its files there.
	binaries := filepath.Join(publicDir(t), "postgresql")
	harness.CondaForgeInto(t, binaries, "postgresql="+versions[major])

	const nobody = 65534 // PostgreSQL refuses root
	s := server{sockets: publicDir(t)}
	ok(t, os.Chown(s.sockets, nobody, nobody))
	program := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(binaries, "bin", name), append(args, "-D", "data")...)
		cmd.Dir = s.sockets
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		return cmd
	}
	ok(t, os.WriteFile(filepath.Join(s.sockets, "password"), []byte("secret"), 0o644))
	run(t, program("initdb", "--username=postgres", "--pwfile=password", "--auth=scram-sha-256", "--locale=C", "--no-sync"))
	_, s.port, _ = net.SplitHostPort(harness.FreeAddress(t))
	harness.Start(t, program("postgres", "-h", "127.0.0.1", "-p", s.port, "-k", s.sockets))

	sh := here(checkout, "SUPERUSER_URL="+s.url("postgres", "postgres"), "ADMIN_URL="+s.url("admin", "postgres"))
	sh.await(t, `psql "$SUPERUSER_URL" -c SELECT`)
	sh.expect(t, `psql "$SUPERUSER_URL" -Atc "SELECT current_setting('server_version_num')::int / 10000"`, fmt.Sprint(major))
	sh.run(t, `psql "$SUPERUSER_URL" -c "CREATE ROLE admin LOGIN CREATEROLE CREATEDB PASSWORD 'secret'"
		psql "$ADMIN_URL" -f deploy/postgres/roles.sql -c "ALTER ROLE agentroot_owner PASSWORD 'secret'" -c "ALTER ROLE agentroot PASSWORD 'secret'"`)
	return s
}

func (s server) url(role, database string) string {
	return fmt.Sprintf("postgres://%s:secret@127.0.0.1:%s/%s", role, s.port, database)
}
