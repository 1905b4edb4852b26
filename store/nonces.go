package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
)

// Spend is a nonce to use up.
type Spend struct {
	aip.Nonce
	Proves string // the thumbprint of the agent's key that signed it, if any
}

// These take nonceArgs. The order keeps replicas from deadlocking on each other's nonces.
const (
	withProved = `WITH proved AS (UPDATE agent_keys SET proved = true WHERE thumbprint = ANY(ARRAY(
		SELECT thumbprint FROM agent_keys WHERE thumbprint = ANY($3) AND NOT proved FOR UPDATE SKIP LOCKED))) `
	spendEach    = `INSERT INTO nonces SELECT * FROM unnest($1::text[], $2::timestamptz[]) ORDER BY 1 ON CONFLICT DO NOTHING RETURNING id`
	insertNonces = withProved + spendEach
)

func nonceArgs(spends []Spend) []any {
	return []any{
		column(spends, func(s Spend) string { return s.ID }),
		column(spends, func(s Spend) time.Time { return s.Expires }),
		column(spends, func(s Spend) string { return s.Proves }),
	}
}

// Spend records a nonce durably, and reports whether it was fresh. It is cheap to call from many goroutines.
func (s *Store) Spend(ctx context.Context, spend Spend) (bool, error) { return s.nonces.do(ctx, spend) }

func (s *Store) spendNonces(ctx context.Context, spends []Spend) ([]bool, error) {
	inserted, err := all(ctx, s.open, pgx.RowTo[string], insertNonces, nonceArgs(spends)...)
	fresh := make(map[string]bool, len(inserted))
	for _, id := range inserted {
		fresh[id] = true
	}
	return column(spends, func(s Spend) bool {
		defer delete(fresh, s.ID) // of two in one batch, the first wins
		return fresh[s.ID]
	}), s.noteWrite(err)
}

// Spend records nonces, and reports whether all were fresh.
func (tx *Tx) Spend(spends ...Spend) (bool, error) {
	inserted, err := read(tx, pgx.RowTo[string], insertNonces, nonceArgs(spends)...)
	return len(inserted) == len(spends), err
}

// CountNonces counts the nonces whose ids start with prefix, and go on in ASCII.
func (tx *Tx) CountNonces(prefix string) (int64, error) {
	return readOne(tx, pgx.RowTo[int64], `SELECT count(*) FROM nonces WHERE id > $1 AND id < $1 || '~'`, prefix)
}

// Sweep deletes some nonces and tickets that expired before the given time, and reports whether more remain.
func (s *Store) Sweep(ctx context.Context, before time.Time) (more bool, err error) {
	const limit = 10000
	for _, table := range []string{"nonces", "tickets"} {
		n, err := affected(ctx, s.core, `DELETE FROM `+table+` WHERE ctid = ANY(ARRAY(
			SELECT ctid FROM `+table+` WHERE expires_at < $1 LIMIT $2 FOR UPDATE SKIP LOCKED))`, before, limit)
		if err != nil {
			return false, err
		}
		more = more || n == limit
	}
	return more, nil
}

// NoteTokenHorizon records durably that tokens may be valid until then. The note is a nonce, so it is swept once that has passed.
func (s *Store) NoteTokenHorizon(ctx context.Context, until time.Time) error {
	_, err := s.Spend(ctx, Spend{Nonce: aip.Nonce{ID: fmt.Sprintf("horizon:%020d", until.Unix()), Expires: until}})
	return err
}

// TokenHorizon returns the latest time that was noted, or zero.
func (tx *Tx) TokenHorizon() (time.Time, error) {
	until, err := readOne(tx, pgx.RowTo[time.Time], `SELECT expires_at FROM nonces
		WHERE id > 'horizon:' AND id < 'horizon;' ORDER BY id DESC LIMIT 1`)
	if errors.Is(err, ErrNotFound) {
		return time.Time{}, nil
	}
	return until, err
}
