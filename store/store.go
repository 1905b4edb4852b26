// Package store holds every SQL statement. It knows how state is kept, and none of the rules for changing it.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/agentroot/agentroot/store/internal/dial"
	"github.com/agentroot/agentroot/store/internal/schema"
)

const timeout = dial.Timeout

// The failures that callers tell apart.
var (
	ErrNotFound = errors.New("not found")
	ErrBusy     = errors.New("too many requests are waiting for the database")
	// ErrUnavailable from a write leaves its outcome unknown.
	ErrUnavailable = errors.New("the database is unavailable")
)

// Store is a PostgreSQL database.
type Store struct {
	// Apart, so that neither strangers nor slow searches can keep a revocation from its connection.
	core, staff, open *pgxpool.Pool
	writer            *pgxpool.Pool // one connection: writers take turns anyway, and its server process stays warm
	pooler            bool

	agents *coalescer[string, agentAt]
	heads  *coalescer[struct{}, Head]
	nonces *coalescer[Spend, bool]
	issued *coalescer[Certification, Recorded]

	writeFailure atomic.Pointer[WriteFailure]

	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Open connects to a writable server, and migrates it.
func Open(ctx context.Context, url string) (*Store, error) {
	config, err := dial.Parse(url)
	if err != nil {
		return nil, err
	}
	conn, err := dial.Connect(ctx, config)
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	s := &Store{}
	if err := s.configure(ctx, conn, config); err != nil {
		return nil, fmt.Errorf("connect to the database: %w", err)
	}
	if err := schema.Migrate(ctx, conn); err != nil {
		return nil, err
	}
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.stop = stop
	for pool, size := range map[**pgxpool.Pool]int32{&s.writer: 1, &s.core: 5, &s.staff: 4, &s.open: 5} {
		sized := config.Copy()
		sized.MaxConns = size
		if *pool, err = pgxpool.NewWithConfig(background, sized); err != nil {
			stop()
			return nil, err
		}
	}
	s.agents = coalesce(background, &s.workers, s.readAgents)
	s.heads = coalesce(background, &s.workers, s.readHeads)
	s.nonces = coalesce(background, &s.workers, s.spendNonces)
	s.issued = coalesce(background, &s.workers, s.recordCertificates)
	return s, nil
}

// configure suits config to the server behind conn.
func (s *Store) configure(ctx context.Context, conn *pgx.Conn, config *pgxpool.Config) error {
	var pid int64
	var encoding string
	err := conn.QueryRow(ctx, `SELECT pg_backend_pid(), current_setting('server_encoding')`).Scan(&pid, &encoding)
	if err != nil {
		return err
	}
	if encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("its encoding is %s: create it with ENCODING 'UTF8'", encoding)
	}
	// A pooler invents the process id that it announces. Behind one, nothing may outlive a transaction.
	if s.pooler = pid != int64(conn.PgConn().PID()); s.pooler {
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		return nil
	}
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		// Plans are cached. One made while a table was small must not scan it once it is large.
		_, err := conn.Exec(ctx, `SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan`)
		if err == nil {
			_, err = conn.Exec(ctx, safeguards, false)
		}
		return err
	}
	return nil
}

// Close ends all connections.
func (s *Store) Close() {
	s.stop()
	s.workers.Wait()
	for _, pool := range []*pgxpool.Pool{s.writer, s.core, s.staff, s.open} {
		pool.Close()
	}
}

// Now returns the time by the database server's clock.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	return one(ctx, s.core, pgx.RowTo[time.Time], `SELECT clock_timestamp()`)
}

// Reconnect drops every connection, so that the next ones go to whichever server is writable now.
func (s *Store) Reconnect() {
	for _, pool := range []*pgxpool.Pool{s.writer, s.core, s.staff, s.open} {
		pool.Reset()
	}
}

// classify tells a database that is away from a statement that is wrong.
func classify(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, pgx.ErrNoRows) {
		return ErrNotFound
	}
	if _, ok := errors.AsType[pgx.ScanArgError](err); ok {
		return err
	}
	// Connection, transaction state (read-only), rollback, resources, shutdown, and I/O.
	passing := []string{"08", "25", "40", "53", "57", "58"}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && cmp.Or(e.SeverityUnlocalized, e.Severity) == "ERROR" &&
		!slices.ContainsFunc(passing, func(class string) bool { return strings.HasPrefix(e.Code, class) }) {
		return dial.Advise(err)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}
