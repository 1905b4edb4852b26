package store

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/api"
)

// Cosignature is a witness's signature on the checkpoint of one size.
type Cosignature struct {
	Size       int64
	Witness    string
	Checkpoint string // with the log's own signatures alone
	Line       string
	ByOldKey   bool
	At         time.Time
}

// Cosignatures returns the latest checkpoint with the log's own signatures alone, and all cosignatures, newest first.
func (s *Store) Cosignatures(ctx context.Context) (Checkpoint, []Cosignature, error) {
	// In this order, no cosignature is for a later checkpoint than the one returned.
	cosignatures, err := all(ctx, s.core, pgx.RowToStructByPos[Cosignature],
		`SELECT size, witness, checkpoint, line, by_old_key, at FROM cosignatures ORDER BY size DESC`)
	if err != nil {
		return Checkpoint{}, nil, err
	}
	latest, err := one(ctx, s.core, pgx.RowToStructByPos[Checkpoint], selectCheckpoint)
	return latest, cosignatures, err
}

// SaveCosignature stores c, in place of that witness's earlier one for the size.
func (s *Store) SaveCosignature(ctx context.Context, c Cosignature) error {
	return exec(ctx, s.core, `INSERT INTO cosignatures VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (size, witness)
		DO UPDATE SET checkpoint = $3, line = $4, by_old_key = $5, at = $6`, c.Size, c.Witness, c.Checkpoint, c.Line, c.ByOldKey, c.At)
}

// ReplaceCosigned puts the same checkpoint, as other log keys signed it, under the cosignatures of its size.
func (s *Store) ReplaceCosigned(ctx context.Context, checkpoint Checkpoint) error {
	return exec(ctx, s.core, `UPDATE cosignatures SET checkpoint = $2 WHERE size = $1`, checkpoint.Size, checkpoint.Note)
}

// PruneCosignatures drops each checkpoint whose witnesses have all cosigned one later checkpoint. No quorum can need it.
func (s *Store) PruneCosignatures(ctx context.Context) error {
	return exec(ctx, s.core, `WITH cosigned AS (SELECT size, array_agg(witness) AS witnesses FROM cosignatures GROUP BY size)
		DELETE FROM cosignatures WHERE size IN
			(SELECT old.size FROM cosigned old JOIN cosigned later ON later.size > old.size AND later.witnesses @> old.witnesses)`)
}

// WitnessedCheckpoint returns the newest checkpoint that has the wanted cosignatures, with all that it has, or ErrNotFound.
func (s *Store) WitnessedCheckpoint(ctx context.Context, wanted api.Witnessed) (Checkpoint, error) {
	return one(ctx, s.open, pgx.RowToStructByPos[Checkpoint], `SELECT size, checkpoint || string_agg(line, '' ORDER BY witness)
		FROM cosignatures GROUP BY size, checkpoint
		HAVING count(*) FILTER (WHERE $1::text[] IS NULL OR witness = ANY($1)) >= $2
		ORDER BY size DESC LIMIT 1`, wanted.Witnesses, wanted.Quorum)
}
