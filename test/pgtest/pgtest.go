// Package pgtest gives tests databases on a real PostgreSQL. Under the share command, as in `make test`, all test
// processes use one server. Otherwise each starts its own when it first needs it.
//
// A test must therefore keep to its own databases: it changes no role or setting of the server, and it filters what
// it reads from pg_stat_activity and pg_locks. A test that needs a whole server starts one with private.Start.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/migrations"
	"github.com/agentroot/agentroot/test/scratch"
)

const serverVariable = "AGENTROOT_TEST_POSTGRES"

// The variable differs in each run. It is read before the tests start, so that go test still caches their results.
var process = &client{url: os.Getenv(serverVariable)}

// A client makes and drops the databases of one test process.
type client struct {
	mu    sync.Mutex
	url   string
	own   *Server   // nil if the server is another process's
	admin *pgx.Conn // kept, since each connection costs the server a process
}

// URL returns the address of a new, empty database. It is dropped when the test ends.
// The server does not wait for the disk, so a benchmark starts its own with private.Start.
func URL(t testing.TB) string {
	t.Helper()
	return process.copyOf(t, func() (string, error) { return "template0", nil })
}

// Migrated is URL for a database that has the schema. migrate is called for the first one on the server alone,
// so it must apply the migrations and do nothing else.
func Migrated(t testing.TB, migrate func(url string) error) string {
	t.Helper()
	return process.copyOf(t, func() (string, error) { return process.template(migrations.Files, migrate) })
}

// Main runs the tests with a temporary directory of their own, stops any server that this process started,
// and returns the exit code for TestMain.
func Main(m *testing.M) int {
	defer func() {
		if err := process.close(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
		}
	}()
	return scratch.Run(m.Run)
}

func (c *client) copyOf(t testing.TB, template func() (string, error)) string {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	name, err := template()
	if err == nil {
		name, err = c.create(name)
	}
	if err != nil {
		t.Fatalf("making a test database: %v", err)
	}
	t.Cleanup(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if err := c.exec("DROP DATABASE IF EXISTS " + name + " WITH (FORCE)"); err != nil {
			t.Logf("the test database stays until the server stops: %v", err)
		}
	})
	return c.urlOf(name)
}

func (c *client) urlOf(name string) string {
	return strings.Replace(c.url, "/postgres?", "/"+name+"?", 1)
}

func (c *client) create(template string) (name string, err error) {
	name = "test_" + strings.ToLower(rand.Text())
	statement := "CREATE DATABASE " + name + " TEMPLATE " + template
	if err := c.connect(); err != nil {
		return "", err
	}
	if c.exec(statement+" STRATEGY FILE_COPY") == nil { // cheaper, and all that servers before 15 do
		return name, nil
	}
	return name, c.exec(statement)
}

func (c *client) exec(statement string) error {
	if err := c.connect(); err != nil {
		return err
	}
	_, err := c.admin.Exec(context.Background(), statement)
	return err
}

func (c *client) connect() (err error) {
	if c.url == "" {
		c.own, err = Start()
		if err != nil {
			return err
		}
		c.url = c.own.server.URL()
	}
	if c.admin == nil || c.admin.IsClosed() {
		c.admin, err = pgx.Connect(context.Background(), c.url)
	}
	return err
}

func (c *client) close() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.admin != nil {
		err = c.admin.Close(context.Background())
	}
	if c.own != nil {
		err = errors.Join(err, c.own.Stop())
	}
	return err
}
