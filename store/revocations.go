package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/agentroot/agentroot/protocol/aip"
)

// Revocation is an entry that is on the list, or once was.
type Revocation struct {
	aip.Revocation
	Listed      bool
	NeededUntil time.Time // zero: it never leaves the list
	Version     int64
}

const (
	selectRevocations     = `SELECT list, target, user_ref, revoked_at, reason, below_revision, listed, needed_until, version FROM revocations `
	selectRevocationsByID = selectRevocations + `WHERE id = ANY($1)`
)

func scanRevocation(row pgx.CollectableRow) (r Revocation, err error) {
	err = row.Scan((*string)(&r.List), &r.ID, &r.UserRef, utc{&r.RevokedAt}, &r.Reason, &r.BelowRevision, &r.Listed, utc{&r.NeededUntil}, &r.Version)
	return r, err
}

// SaveRevocations adds, changes or takes off entries, as one new version of the list.
func (tx *Tx) SaveRevocations(entries ...Revocation) {
	if len(entries) == 0 {
		return
	}
	tx.Head.ListVersion++
	if tx.Now.After(tx.Head.ListUpdatedAt) { // a later time stays, as the sign that a clock was ahead
		tx.Head.ListUpdatedAt = tx.Now
	}
	text := func(field func(Revocation) string) []string { return column(entries, field) }
	tx.write(`INSERT INTO revocations (version, id, list, user_ref, target, revoked_at, reason, below_revision, listed, needed_until)
		SELECT $1, * FROM unnest($2::text[], $3::text[], $4::text[], $5::text[], $6::timestamptz[], $7::text[], $8::bigint[], $9::boolean[], $10::timestamptz[])
		ON CONFLICT (id, list, user_ref) DO UPDATE SET version = excluded.version, revoked_at = excluded.revoked_at, reason = excluded.reason,
			below_revision = excluded.below_revision, listed = excluded.listed, needed_until = excluded.needed_until`,
		tx.Head.ListVersion, text(func(r Revocation) string { return r.Fold().ID }),
		text(func(r Revocation) string { return string(r.List) }), text(func(r Revocation) string { return r.UserRef }),
		text(func(r Revocation) string { return r.ID }), column(entries, func(r Revocation) time.Time { return r.RevokedAt }),
		text(func(r Revocation) string { return r.Reason }), column(entries, func(r Revocation) int64 { return r.BelowRevision }),
		column(entries, func(r Revocation) bool { return r.Listed }),
		column(entries, func(r Revocation) pgtype.Timestamptz { return nullable(r.NeededUntil) }))
}

// Revocation finds an entry, listed or not, or returns ErrNotFound.
func (tx *Tx) Revocation(id aip.EntryID) (Revocation, error) {
	found, err := read(tx, scanRevocation, selectRevocationsByID, []string{id.Fold().ID})
	return first(slices.DeleteFunc(found, func(r Revocation) bool { return r.Fold() != id.Fold() }), err)
}

// SpentRevocations returns listed entries that cover nothing valid any more.
func (tx *Tx) SpentRevocations(limit int) ([]Revocation, error) {
	return read(tx, scanRevocation, selectRevocations+`WHERE listed AND needed_until <= $1 ORDER BY needed_until LIMIT $2`, tx.Now, limit)
}

// The second condition is for a replica of an older release, which leaves an ended suspension its time.
const prunedEarly = `WHERE NOT listed AND needed_until > $1
	AND NOT EXISTS (SELECT FROM agents a WHERE list = 'revoked_agents' AND a.id = revocations.id AND a.status = 'active') `

// PrunedRevocations returns entries that have left the list, although they are needed after the given time.
func (tx *Tx) PrunedRevocations(neededAfter time.Time, limit int) ([]Revocation, error) {
	return read(tx, scanRevocation, selectRevocations+prunedEarly+`ORDER BY needed_until LIMIT $2`, neededAfter, limit)
}

// RevocationsDue reports whether SpentRevocations or PrunedRevocations would find any.
func (s *Store) RevocationsDue(ctx context.Context, now, neededAfter time.Time) (bool, error) {
	// The order makes the planner use the index of pruned entries. For EXISTS it would read them all.
	return one(ctx, s.core, pgx.RowTo[bool], `SELECT (SELECT true FROM revocations `+prunedEarly+`ORDER BY needed_until LIMIT 1) IS TRUE
		OR EXISTS (SELECT FROM revocations WHERE listed AND needed_until <= $2)`, neededAfter, now)
}

// Remembered returns the entries, listed or not, with these targets.
func (s *Store) Remembered(ctx context.Context, targets ...string) (*aip.Revocations, error) {
	found, err := all(ctx, s.open, scanRevocation, selectRevocationsByID, targets)
	var set aip.Revocations
	for _, r := range found {
		set.Put(r.Revocation)
	}
	return &set, err
}

// RecentRevocations returns listed entries, newest first, from those before the given one.
func (s *Store) RecentRevocations(ctx context.Context, beforeVersion int64, beforeID string, limit int) ([]Revocation, error) {
	return s.FindRevocations(ctx, RevocationFilter{}, beforeVersion, beforeID, limit)
}

// RevocationFilter selects entries of the list. All that is set must match.
type RevocationFilter struct {
	List      aip.ListName
	Workloads bool   // only the entries that revoke a workload
	Search    string // a part of the target, of the reason, or of the id of a key's agent
}

// FindRevocations is RecentRevocations for those that match.
func (s *Store) FindRevocations(ctx context.Context, f RevocationFilter, beforeVersion int64, beforeID string, limit int) ([]Revocation, error) {
	q := search{conditions: []string{"listed AND (version, id) < ($1, $2)"}, args: []any{beforeVersion, beforeID, limit}}
	q.where(f.List != "", "list = ?", string(f.List))
	q.where(f.Workloads, "right(id, 2) = '@*' AND list = ?", string(aip.RevokedAgents))
	if f.Search != "" { // an agent's id is stored in lower case, and other targets as they are
		asTyped := q.param(containing(f.Search))
		q.where(true, `(id LIKE ? OR id LIKE `+asTyped+` OR reason LIKE `+asTyped+`
			OR (list = 'revoked_agent_keys' AND (SELECT agent FROM agent_keys WHERE thumbprint = id) LIKE ?))`, containing(strings.ToLower(f.Search)))
	}
	return planned(ctx, s, scanRevocation, selectRevocations+q.clause()+`ORDER BY version DESC, id DESC LIMIT $3`, q.args...)
}

// KeyOwners returns, by thumbprint, the ids of the agents that have or had these keys.
func (s *Store) KeyOwners(ctx context.Context, thumbprints []string) (map[string]string, error) {
	pairs, err := all(ctx, s.staff, pgx.RowTo[[2]string], `SELECT ARRAY[thumbprint, coalesce((SELECT agent_id FROM agents WHERE id = agent), agent)]
		FROM agent_keys WHERE thumbprint = ANY($1)`, thumbprints)
	owners := make(map[string]string, len(pairs))
	for _, pair := range pairs {
		owners[pair[0]] = pair[1]
	}
	return owners, err
}

// ListWorkDue reports whether an entry should leave the list, or an agent's old key join it.
//
// Deprecated: RevocationsDue and AgentKeysDue also find what a wrong clock left behind.
func (s *Store) ListWorkDue(ctx context.Context, now time.Time) (bool, error) {
	return one(ctx, s.core, pgx.RowTo[bool], `SELECT EXISTS (SELECT FROM revocations WHERE listed AND needed_until <= $1)
		OR EXISTS (SELECT FROM agents WHERE key_deadline <= $1)`, now)
}
