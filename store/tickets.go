package store

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// PutTicket stores short-lived data for every replica to find. An id that is a secret must be hashed first.
func (s *Store) PutTicket(ctx context.Context, id string, data []byte, expires time.Time) error {
	return exec(ctx, s.open, `INSERT INTO tickets VALUES ($1, $2, $3)`, id, data, expires)
}

// Ticket reads a ticket, or returns ErrNotFound.
func (s *Store) Ticket(ctx context.Context, id string, now time.Time) ([]byte, error) {
	return one(ctx, s.open, pgx.RowTo[[]byte], `SELECT data FROM tickets WHERE id = $1 AND expires_at > $2`, id, now)
}

const takeTicket = `DELETE FROM tickets WHERE id = $1 AND expires_at > $2 RETURNING data`

// TakeTicket reads a ticket and deletes it. All callers but one get ErrNotFound.
func (s *Store) TakeTicket(ctx context.Context, id string, now time.Time) ([]byte, error) {
	return one(ctx, s.open, pgx.RowTo[[]byte], takeTicket, id, now)
}

// TakeTicket reads a ticket and deletes it, or returns ErrNotFound.
func (tx *Tx) TakeTicket(id string) ([]byte, error) {
	return readOne(tx, pgx.RowTo[[]byte], takeTicket, id, tx.Now)
}

// Lease takes or extends holder's turn at a job, and reports whether it has it.
// It only spares duplicate work: no job relies on it to be correct.
func (s *Store) Lease(ctx context.Context, job, holder string, term time.Duration) (bool, error) {
	n, err := affected(ctx, s.core, `INSERT INTO tickets AS t VALUES ($1, $2, now() + $3::interval) ON CONFLICT (id)
		DO UPDATE SET data = $2, expires_at = excluded.expires_at WHERE t.data = $2 OR t.expires_at < now()`, "lease:"+job, []byte(holder), term)
	return n == 1, err
}
