// Package pgtest gives tests databases on a real PostgreSQL, started once per test process.
package pgtest

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/private"
)

var shared struct {
	sync.Mutex
	dir       string
	server    *private.Server
	databases int
}

// URL returns the address of a new, empty database. It is dropped when the test ends.
// The server does not wait for the disk, so a benchmark starts its own with [private.Start].
func URL(t testing.TB) string {
	t.Helper()
	server, name, err := reserve()
	if err == nil {
		err = run(server, "CREATE DATABASE "+name+" TEMPLATE template0")
	}
	if err != nil {
		t.Fatalf("making a test database: %v", err)
	}
	t.Cleanup(func() {
		if err := run(server, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)"); err != nil {
			t.Logf("the test database stays until the server stops: %v", err)
		}
	})
	return strings.Replace(server, "/postgres?", "/"+name+"?", 1)
}

// reserve returns the server's URL and an unused name for a database.
func reserve() (server, name string, err error) {
	shared.Lock()
	defer shared.Unlock()
	if shared.dir == "" {
		if shared.dir, err = os.MkdirTemp("", "pgtest-"); err != nil {
			return "", "", err
		}
	}
	if shared.server == nil {
		if shared.server, err = private.Start(context.Background(), shared.dir, slog.New(slog.DiscardHandler)); err != nil {
			return "", "", err
		}
		// Only a power cut could tell the difference, and each database is hundreds of files.
		if err := run(shared.server.URL(), "ALTER SYSTEM SET fsync = off", "SELECT pg_reload_conf()"); err != nil {
			return "", "", err
		}
	}
	shared.databases++
	return shared.server.URL(), fmt.Sprintf("test_%d", shared.databases), nil
}

func run(url string, statements ...string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, statement := range statements {
		if _, err := conn.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Main runs the tests, stops the server, and returns the exit code for TestMain.
func Main(m *testing.M) int {
	defer Stop()
	return m.Run()
}

// Stop stops the server, if a test started it, and removes its files.
func Stop() {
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
	shared.dir, shared.server = "", nil
}
