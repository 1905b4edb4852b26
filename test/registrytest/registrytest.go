// Package registrytest runs real registries inside a test: real PostgreSQL, real HTTP on loopback.
package registrytest

import (
	"cmp"
	"log/slog"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/pgtest"
	"github.com/agentroot/agentroot/web"
)

// Main is for TestMain: it runs the tests, and stops the database server.
func Main(m *testing.M) int { return pgtest.Main(m) }

// Options are a replica's settings. They start as the server's defaults, without rate limits.
type Options struct {
	Registry    registry.Config
	Web         web.Config
	DatabaseURL string
}

// Replica is a running registry.
type Replica struct {
	URL      string
	Admin    string // the admin credential
	Registry *registry.Registry
	Options  Options
	// Stop ends the replica before the test does.
	Stop func()

	ahead *atomic.Int64
}

// New starts a registry on a database of its own.
func New(t testing.TB, options ...func(*Options)) *Replica {
	t.Helper()
	const day = 24 * time.Hour
	r := &Replica{ahead: new(atomic.Int64)}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	r.Options = Options{Web: web.Config{Version: "test", Log: log}, Registry: registry.Config{
		Issuer: "registry.test", MasterKeyFile: filepath.Join(t.TempDir(), "master.key"),
		AIDTTL: 365 * day, TokenTTL: 5 * time.Minute, RootRotation: 365 * day, TokenRotation: 7 * day, KeyGrace: 7 * day,
		JWKSMaxAge: 5 * time.Minute, RevocationsTTL: 10 * time.Minute, Now: r.Now, Log: log,
		FirstStart: func(admin string) error { r.Admin = admin; return nil },
	}}
	r.start(t, options)
	return r
}

// Sibling starts another replica of r, on the same database, public URL and clock.
func (r *Replica) Sibling(t testing.TB, options ...func(*Options)) *Replica {
	t.Helper()
	sibling := &Replica{Admin: r.Admin, Options: r.Options, ahead: r.ahead}
	sibling.start(t, options)
	return sibling
}

func (r *Replica) start(t testing.TB, options []func(*Options)) {
	t.Helper()
	for _, option := range options {
		option(&r.Options)
	}
	if r.Options.DatabaseURL == "" {
		r.Options.DatabaseURL = coretest.Database(t)
	}
	db, err := store.Open(t.Context(), r.Options.DatabaseURL)
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewUnstartedServer(nil)
	r.URL = "http://" + server.Listener.Addr().String()
	r.Options.Registry.PublicURL = cmp.Or(r.Options.Registry.PublicURL, r.URL)
	if r.Registry, err = registry.Open(t.Context(), db, r.Options.Registry); err != nil {
		server.Close()
		db.Close()
		t.Fatal(err)
	}
	handler := web.New(r.Registry, r.Options.Web)
	server.Config.Handler = handler
	server.Start()
	r.Stop = sync.OnceFunc(func() {
		handler.Drain()
		server.Close()
		r.Registry.Close()
		db.Close()
	})
	t.Cleanup(r.Stop)
}

// Now is the registry's clock.
func (r *Replica) Now() time.Time { return time.Now().Add(time.Duration(r.ahead.Load())) }

// Advance moves the clock of r and its siblings forward.
func (r *Replica) Advance(d time.Duration) { r.ahead.Add(int64(d)) }
