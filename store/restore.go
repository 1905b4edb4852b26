package store

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// MarkUnfitToServe starts a restore, so that one which is cut short is never served.
func (tx *Tx) MarkUnfitToServe() { tx.write(`DELETE FROM fit_to_serve`) }

// RaiseRevisions makes every agent's next AID have a revision above least. No replica may be running.
func (s *Store) RaiseRevisions(ctx context.Context, least int64) (err error) {
	for after := new(""); after != nil && err == nil; {
		after, err = one(ctx, s.core, pgx.RowTo[*string], `WITH raised AS (UPDATE agents SET revision = greatest(revision, $1)
			WHERE id = ANY(ARRAY(SELECT id FROM agents WHERE id > $2 ORDER BY id LIMIT 2000)) RETURNING id) SELECT max(id) FROM raised`, least, *after)
	}
	return err
}
