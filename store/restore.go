package store

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// holdHead keeps readers from the head for a moment. If a dump is in the way, they queue behind the request all the same.
const holdHead = `DO $$ BEGIN
	SET LOCAL synchronous_commit = off; SET LOCAL lock_timeout = '250ms';
	LOCK TABLE head; PERFORM pg_sleep(0.25);
EXCEPTION WHEN lock_not_available THEN END $$`

// HeadIsPolled reports whether something keeps reading the head, as every replica does. It takes two seconds to say no.
//
// Sessions would not tell: a pooler keeps them after their client has gone, as the server does after a host's crash,
// and a URL may give them any name. Readers that wait for a lock are alive, and every role can see them.
func (s *Store) HeadIsPolled(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*timeout)
	defer cancel()
	watcher, err := s.core.Begin(ctx) // keeps its place in a pooler, which the readers may fill
	if err != nil {
		return false, classify(err)
	}
	defer func() { _ = watcher.Rollback(ctx) }()
	readers := map[string]bool{}
	for range 8 {
		released := make(chan error, 1)
		go func() { released <- exec(ctx, s.core, holdHead) }()
		for ; len(released) == 0; time.Sleep(20 * time.Millisecond) {
			waiting, err := all(ctx, watcher, pgx.RowTo[string], `SELECT virtualtransaction FROM pg_locks
				WHERE NOT granted AND mode = 'AccessShareLock' AND relation = 'head'::regclass
				AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)
			if err != nil {
				return false, err
			}
			for _, transaction := range waiting {
				readers[transaction] = true
			}
		}
		// A single reader may be a dump that is starting, or a stopped replica's last query.
		if err := <-released; err != nil || len(readers) > 1 {
			return err == nil, err
		}
	}
	return false, nil
}

// MarkUnfitToServe starts a restore, so that one which is cut short is never served.
func (tx *Tx) MarkUnfitToServe() { tx.write(`DELETE FROM fit_to_serve`) }

// RaiseRevisions makes every agent's next AID have a revision above least. No replica may be running.
//
// Deprecated: Head.RevisionFloor also covers the agents that register again after a restore.
func (s *Store) RaiseRevisions(ctx context.Context, least int64) (err error) {
	for after := new(""); after != nil && err == nil; {
		after, err = one(ctx, s.core, pgx.RowTo[*string], `WITH raised AS (UPDATE agents SET revision = greatest(revision, $1)
			WHERE id = ANY(ARRAY(SELECT id FROM agents WHERE id > $2 ORDER BY id LIMIT 2000)) RETURNING id) SELECT max(id) FROM raised`, least, *after)
	}
	return err
}

// MarkUnvouched marks the unrevoked agents whose last AID had expired by the given time. No replica may be running.
// It leaves instances alone: one comes back only with a fresh identity token, which would admit a new key just as well.
func (s *Store) MarkUnvouched(ctx context.Context, expiredBy time.Time) (err error) {
	for after := new(""); after != nil && err == nil; {
		after, err = one(ctx, s.core, pgx.RowTo[*string], `WITH batch AS (SELECT id FROM agents WHERE id > $2 ORDER BY id LIMIT 2000),
			marked AS (UPDATE agents SET unvouched = true, version = version + 1
				WHERE id = ANY(ARRAY(SELECT id FROM batch)) AND needed_until <= $1 AND status <> 'revoked' AND NOT unvouched AND NOT `+isInstance+`)
			SELECT max(id) FROM batch`, expiredBy, *after)
	}
	return err
}

// ProlongSuspensions makes every suspension's entry needed until at least the given time.
func (tx *Tx) ProlongSuspensions(until time.Time) {
	tx.write(`UPDATE revocations SET needed_until = $1 WHERE list = 'revoked_agents' AND needed_until < $1
		AND id = ANY(ARRAY(SELECT id FROM agents WHERE status = 'suspended'))`, until)
}
