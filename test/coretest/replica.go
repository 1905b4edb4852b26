// Package coretest runs the registry's core inside a test, on real PostgreSQL and without HTTP.
// The tests of its rooms call their rules through it.
package coretest

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/pgtest"
)

// Day is 24 hours.
const Day = 24 * time.Hour

// Options are a replica's settings. They start as the server's defaults.
type Options struct {
	registry.Config
	DatabaseURL string
}

// Replica is a running registry, as one test uses it.
type Replica struct {
	*registry.Registry
	T       testing.TB
	Options Options
	Admin   registry.Actor
	Secret  string // the admin's
	// Stop ends the replica before the test does.
	Stop func()

	ahead *atomic.Int64
}

// New starts a registry on a database of its own.
func New(t testing.TB, options ...func(*Options)) *Replica {
	t.Helper()
	r := &Replica{T: t, ahead: new(atomic.Int64)}
	r.Options.Config = registry.Config{
		PublicURL: "https://registry.test", Issuer: "registry.test", MasterKeyFile: filepath.Join(t.TempDir(), "master.key"),
		AIDTTL: 365 * Day, TokenTTL: 5 * time.Minute, RootRotation: 365 * Day, TokenRotation: 7 * Day, KeyGrace: 7 * Day,
		JWKSMaxAge: 5 * time.Minute, RevocationsTTL: 10 * time.Minute, Now: r.Now,
		Log:        slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
		FirstStart: func(admin string) error { r.Secret = admin; return nil },
	}
	r.start(options)
	credential, err := r.Authenticate(t.Context(), r.Secret)
	r.OK(err)
	r.Admin.Credential = credential
	return r
}

// Sibling starts another replica of r, on the same database and clock.
func (r *Replica) Sibling(options ...func(*Options)) *Replica {
	r.T.Helper()
	sibling := new(*r)
	sibling.start(options)
	return sibling
}

func (r *Replica) start(options []func(*Options)) {
	r.T.Helper()
	for _, option := range options {
		option(&r.Options)
	}
	if r.Options.DatabaseURL == "" {
		r.Options.DatabaseURL = Database(r.T)
	}
	db, err := store.Open(r.T.Context(), r.Options.DatabaseURL)
	r.OK(err)
	authority, err := registry.Open(r.T.Context(), db, r.Options.Config)
	if err != nil {
		db.Close()
		r.T.Fatal(err)
	}
	r.Registry = authority
	r.Stop = sync.OnceFunc(func() {
		authority.Close()
		db.Close()
	})
	r.T.Cleanup(r.Stop)
}

// Database returns the URL of a new database that has the schema, and no registry yet.
func Database(t testing.TB) string {
	t.Helper()
	return pgtest.Migrated(t, func(url string) error {
		db, err := store.Open(t.Context(), url)
		if err == nil {
			db.Close()
		}
		return err
	})
}

// Run is a subtest on the same replica.
func (r *Replica) Run(name string, test func(*Replica)) {
	r.T.(*testing.T).Run(name, func(t *testing.T) {
		sub := new(*r)
		sub.T = t
		test(sub)
	})
}

// Now is the registry's clock.
func (r *Replica) Now() time.Time { return time.Now().Add(time.Duration(r.ahead.Load())) }

// Advance moves the clock of r and its siblings. To them it is time passing, and no jump.
func (r *Replica) Advance(d time.Duration) { r.ahead.Add(int64(d)) }

// Pass is Advance, and then has r do all the background work that is due.
func (r *Replica) Pass(d time.Duration) {
	r.T.Helper()
	r.Advance(d)
	r.OK(r.RunChores(r.T.Context()))
}

// OK ends the test at an error.
func (r *Replica) OK(err error) {
	r.T.Helper()
	if err != nil {
		r.T.Fatal(err)
	}
}

// Done is OK for a call that also has a result.
func (r *Replica) Done(_ any, err error) {
	r.T.Helper()
	r.OK(err)
}

// Err drops a call's result, for Refused.
func Err(_ any, err error) error { return err }

// Refused demands a refusal of that kind and code, whose detail has all of the parts.
func (r *Replica) Refused(err error, kind registry.Kind, code string, parts ...string) registry.Error {
	r.T.Helper()
	if err == nil {
		r.T.Fatalf("it succeeded, want %s", code)
	}
	refusal := registry.Explain(err)
	matches := refusal.Kind == kind && refusal.Code == code
	for _, part := range parts {
		matches = matches && strings.Contains(refusal.Detail, part)
	}
	if !matches {
		r.T.Errorf("got %s of kind %d (%v), want %s of kind %d with %q", refusal.Code, refusal.Kind, err, code, kind, parts)
	}
	return *refusal
}

// Is compares by printed form, so that numbers, named strings and slices need no conversion.
func (r *Replica) Is(what string, got, want any) {
	r.T.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.T.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Until waits for what another goroutine or replica brings about.
func (r *Replica) Until(what string, done func() bool) {
	r.T.Helper()
	harness.Eventually(r.T, what, func() error {
		if !done() {
			return fmt.Errorf("not so at %v", r.Now())
		}
		return nil
	})
}

// SQL changes the database behind the registry's back.
func (r *Replica) SQL(statement string, args ...any) {
	r.T.Helper()
	r.DB().SQL(statement, args...)
}
