// Package pgtest gives tests databases on a real PostgreSQL, started once per test process.
package pgtest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/private"
)

var shared struct {
	sync.Mutex
	dir       string
	server    *private.Server
	admin     *pgx.Conn // kept, since each connection costs the server a process
	databases int
	migrated  string // the name of the template, once it is made
}

// URL returns the address of a new, empty database. It is dropped when the test ends.
// The server does not wait for the disk, so a benchmark starts its own with [private.Start].
func URL(t testing.TB) string {
	t.Helper()
	return copyOf(t, func() (string, error) { return "template0", nil })
}

// Migrated is URL for a database that has the schema. migrate is called for the first one alone.
func Migrated(t testing.TB, migrate func(url string) error) string {
	t.Helper()
	return copyOf(t, func() (string, error) {
		if shared.migrated == "" {
			name, err := create("template0")
			if err == nil {
				err = migrate(urlOf(name))
			}
			if err != nil {
				return "", err
			}
			shared.migrated = name
		}
		return shared.migrated, nil
	})
}

func copyOf(t testing.TB, template func() (string, error)) string {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	name, err := template()
	if err == nil {
		name, err = create(name)
	}
	if err != nil {
		t.Fatalf("making a test database: %v", err)
	}
	t.Cleanup(func() {
		shared.Lock()
		defer shared.Unlock()
		if err := run("DROP DATABASE IF EXISTS " + name + " WITH (FORCE)"); err != nil {
			t.Logf("the test database stays until the server stops: %v", err)
		}
	})
	return urlOf(name)
}

func urlOf(name string) string {
	return strings.Replace(shared.server.URL(), "/postgres?", "/"+name+"?", 1)
}

func create(template string) (name string, err error) {
	if shared.dir == "" {
		if shared.dir, err = os.MkdirTemp(scratch(), "pgtest-"); err != nil {
			return "", err
		}
	}
	if shared.server == nil {
		if shared.server, err = private.Start(context.Background(), shared.dir, slog.New(slog.DiscardHandler)); err != nil {
			return "", err
		}
		// Only a power cut could tell the difference, and each database is hundreds of files.
		if err := run("ALTER SYSTEM SET fsync = off", "ALTER SYSTEM SET autovacuum = off", "SELECT pg_reload_conf()"); err != nil {
			return "", err
		}
	}
	shared.databases++
	name = fmt.Sprintf("test_%d", shared.databases)
	statement := "CREATE DATABASE " + name + " TEMPLATE " + template
	if run(statement+" STRATEGY FILE_COPY") == nil { // cheaper, and all that servers before 15 do
		return name, nil
	}
	return name, run(statement)
}

// scratch returns a directory in memory where there is a roomy one: making a database is mostly making files.
func scratch() string {
	var fs syscall.Statfs_t
	if syscall.Statfs("/dev/shm", &fs) == nil && fs.Bavail*uint64(fs.Bsize) > 4<<30 {
		return "/dev/shm"
	}
	return ""
}

func run(statements ...string) (err error) {
	ctx := context.Background()
	if shared.server == nil {
		return errors.New("the server has stopped")
	}
	if shared.admin == nil || shared.admin.IsClosed() {
		if shared.admin, err = pgx.Connect(ctx, shared.server.URL()); err != nil {
			return err
		}
	}
	for _, statement := range statements {
		if _, err := shared.admin.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Main runs the tests, stops the server, and returns the exit code for TestMain.
func Main(m *testing.M) int {
	defer stop()
	return m.Run()
}

// stop stops the server, if a test started it, and removes its files.
func stop() {
	shared.Lock()
	defer shared.Unlock()
	if shared.server != nil {
		if err := shared.server.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
		}
	}
	if err := os.RemoveAll(shared.dir); err != nil {
		fmt.Fprintln(os.Stderr, "pgtest:", err)
	}
	shared.dir, shared.server, shared.admin, shared.migrated = "", nil, nil, ""
}
