package coretest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/agentroot/agentroot/test/harness"
)

// A DB is one connection, through which a test looks into a registry's database and plants faults there.
type DB struct {
	*pgx.Conn
	t testing.TB
}

// OpenDB connects until the test ends.
func OpenDB(t testing.TB, url string) *DB {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	db := &DB{Conn: conn, t: t}
	db.ok(err)
	t.Cleanup(db.hangUp)
	return db
}

// DB is OpenDB for the replica's database.
func (r *Replica) DB() *DB {
	r.T.Helper()
	return OpenDB(r.T, r.Options.DatabaseURL)
}

func (db *DB) hangUp() { _ = db.Close(context.Background()) }

func (db *DB) ok(err error) {
	db.t.Helper()
	if err != nil {
		db.t.Fatal(err)
	}
}

// SQL runs a statement that must succeed, or several if there are no arguments.
func (db *DB) SQL(statement string, args ...any) {
	db.t.Helper()
	db.ok(Err(db.Exec(db.t.Context(), statement, args...)))
}

// Count returns the number of rows. from is what follows FROM in a query.
func (db *DB) Count(from string, args ...any) (n int) {
	db.t.Helper()
	db.ok(db.QueryRow(db.t.Context(), "SELECT count(*) FROM "+from, args...).Scan(&n))
	return n
}

// Column returns the result of a query for one column of text.
func (db *DB) Column(query string) []string {
	db.t.Helper()
	rows, _ := db.Query(db.t.Context(), query) // the error comes with the rows
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	db.ok(err)
	return texts
}

// Code for Inject.
const (
	// RaiseFault fails the statement.
	RaiseFault = `RAISE EXCEPTION 'injected fault'`
	// WaitAtGate stalls the statement while the gate is shut.
	WaitAtGate = `PERFORM pg_advisory_xact_lock_shared(7)`
)

// Inject has PostgreSQL run code at an event, such as "BEFORE INSERT ON agents FOR EACH ROW".
func (db *DB) Inject(name, event, code string) (undo func()) {
	db.t.Helper()
	db.SQL(fmt.Sprintf(`CREATE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; RETURN coalesce(NEW, OLD); END $$;
		CREATE TRIGGER %[1]s %[3]s EXECUTE FUNCTION %[1]s()`, name, code, event))
	return func() { db.SQL("DROP FUNCTION " + name + " CASCADE") }
}

// ShutGate stalls every statement that reaches WaitAtGate, until open is called or the test ends.
func (db *DB) ShutGate() (open func()) {
	db.t.Helper()
	gate := OpenDB(db.t, db.Config().ConnString())
	gate.SQL(`SELECT pg_advisory_lock(7)`)
	return gate.hangUp
}

// AwaitStall waits until a statement has reached the shut gate.
func (db *DB) AwaitStall() {
	db.t.Helper()
	harness.Eventually(db.t, "a stalled statement", func() error {
		if db.Count(`pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`) == 0 {
			return errors.New("none waits at the gate")
		}
		return nil
	})
}

// ChoresUntil repeats the background work until done. Unlike Pass it lets a round fail,
// or leave its work to a sibling, as happens around a fault.
func (r *Replica) ChoresUntil(what string, done func() bool) {
	r.T.Helper()
	r.Until(what, func() bool {
		_ = r.RunChores(r.T.Context())
		return done()
	})
}

// AwaitHealth is ChoresUntil the replica reports that status.
func (r *Replica) AwaitHealth(status string) {
	r.T.Helper()
	r.ChoresUntil("the status "+status, func() bool { return r.Health().Status == status })
}

// AwaitFailureTo waits until the background loop has counted a failure of that work.
func (r *Replica) AwaitFailureTo(work string) {
	r.T.Helper()
	r.Until("a failure to "+work, func() bool { return r.Sample("background_errors_total", "work="+work) > 0 })
}

// Sample returns the value of a gauge or counter, or the count of a histogram, which must exist.
// name lacks the prefix agentroot_. Each label is name=value, and they are sorted by name.
func (r *Replica) Sample(name string, labels ...string) float64 {
	r.T.Helper()
	gatherer := prometheus.NewRegistry()
	r.OK(gatherer.Register(r.Collector()))
	families, err := gatherer.Gather()
	r.OK(err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			var has []string
			for _, label := range m.GetLabel() {
				has = append(has, label.GetName()+"="+label.GetValue())
			}
			if family.GetName() == "agentroot_"+name && slices.Equal(has, labels) {
				// The two kinds that it is not read as zero.
				return m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	r.T.Fatalf("there is no metric %s with the labels %q", name, labels)
	return 0
}
