package store

import (
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// archiveKeys moves the keys that no longer verify out of a's row, which every token request reads whole.
// The key before the current one stays, since a repeated rotation looks at it.
func (tx *Tx) archiveKeys(a *Agent) {
	var thumbprints, entries []string
	for len(a.Keys) > 2 && !a.Keys[0].Status.Verifies() {
		entry, _ := strictjson.Marshal(a.Keys[0]) // ASCII and times: it cannot fail
		thumbprints = append(thumbprints, a.Keys[0].Thumbprint)
		entries = append(entries, string(entry))
		a.Keys = a.Keys[1:]
	}
	if len(entries) == 0 {
		return
	}
	// An unchanged entry is skipped, since a whole history comes back here after Unarchive.
	tx.write(`UPDATE agent_keys k SET position = $2 + u.n - 1, entry = u.entry
		FROM unnest($3::text[], $4::text[]) WITH ORDINALITY AS u(thumbprint, entry, n)
		WHERE k.thumbprint = u.thumbprint AND k.agent = $1 AND k.entry IS DISTINCT FROM u.entry`,
		strings.ToLower(a.ID), a.ArchivedKeys, thumbprints, entries)
	a.ArchivedKeys += int64(len(entries))
}

// parseEntry gives a key with no status, which verifies nothing, for an entry that was edited into nonsense.
func parseEntry(entry []byte) (key api.AgentKey) {
	if strictjson.Unmarshal(entry, &key) != nil {
		return api.AgentKey{}
	}
	return key
}

// Unarchive brings a's history back into a.Keys from the key with that thumbprint on, so that it can be changed.
// It does nothing if that key is not archived.
func (tx *Tx) Unarchive(a *Agent, thumbprint string) error {
	entries, err := read(tx, pgx.RowTo[[]byte], `SELECT entry FROM agent_keys
		WHERE agent = $1 AND position >= (SELECT position FROM agent_keys WHERE thumbprint = $2) ORDER BY position`,
		strings.ToLower(a.ID), thumbprint)
	a.Keys = slices.Concat(column(entries, parseEntry), a.Keys)
	a.ArchivedKeys -= int64(len(entries))
	return err
}

// ArchivedKey returns a key's entry in its agent's history, or ErrNotFound if it is not archived.
func (s *Store) ArchivedKey(ctx context.Context, thumbprint string) (api.AgentKey, error) {
	entry, err := one(ctx, s.open, pgx.RowTo[[]byte], `SELECT entry FROM agent_keys WHERE thumbprint = $1 AND entry IS NOT NULL`, thumbprint)
	return parseEntry(entry), err
}

// KeySpan names the keys of an agent's history from the position From up to, and without, To.
type KeySpan struct {
	AgentID  string
	From, To int64
}

// ArchivedKeys returns the archived keys in each span, oldest first. It asks nothing if all are empty.
func (s *Store) ArchivedKeys(ctx context.Context, spans ...KeySpan) ([][]api.AgentKey, error) {
	if !slices.ContainsFunc(spans, func(span KeySpan) bool { return span.From < span.To }) {
		return make([][]api.AgentKey, len(spans)), nil
	}
	found, err := all(ctx, s.open, pgx.RowTo[[][]byte], `SELECT ARRAY(SELECT convert_to(entry, 'UTF8') FROM agent_keys
			WHERE agent = u.id AND position >= u.first AND position < u.past ORDER BY position)
		FROM unnest($1::text[], $2::bigint[], $3::bigint[]) WITH ORDINALITY AS u(id, first, past, n) ORDER BY n`,
		column(spans, func(span KeySpan) string { return strings.ToLower(span.AgentID) }),
		column(spans, func(span KeySpan) int64 { return span.From }),
		column(spans, func(span KeySpan) int64 { return span.To }))
	return column(found, func(entries [][]byte) []api.AgentKey { return column(entries, parseEntry) }), err
}
