package store

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// Append adds an event to the journal, giving it its time, salt and sequence number, which it returns.
func (tx *Tx) Append(e api.Event) int64 {
	e.Seq = tx.Head.Size
	e.Time = tx.Now
	e.Salt = newSalt() + e.Changes.Digest()
	tx.Head.Size++
	tx.events = append(tx.events, e)
	return e.Seq
}

const saltSize = 16

func newSalt() string {
	var salt [saltSize]byte
	rand.Read(salt[:])
	return hex.EncodeToString(salt[:])
}

func (tx *Tx) writeEvents() {
	if len(tx.events) == 0 {
		return
	}
	text := func(field func(api.Event) string) []string { return column(tx.events, field) }
	tx.write(`INSERT INTO journal (at, seq, type, subject, aid_hash, actor, address, reason, salt, changes)
		SELECT $1, * FROM unnest($2::bigint[], $3::text[], $4::text[], $5::text[], $6::text[], $7::text[], $8::text[], $9::text[], $10::text[])`,
		tx.Now, column(tx.events, func(e api.Event) int64 { return e.Seq }),
		text(func(e api.Event) string { return e.Type }), text(func(e api.Event) string { return e.Subject }),
		text(func(e api.Event) string { return e.AIDHash }), text(func(e api.Event) string { return e.Actor }),
		text(func(e api.Event) string { return e.Address }), text(func(e api.Event) string { return e.Reason }),
		text(func(e api.Event) string { return e.Salt }), text(changesOf))
}

func changesOf(e api.Event) string {
	if e.Changes == nil {
		return ""
	}
	text, _ := strictjson.Canonical(e.Changes) // they were just taken from two AIDs
	return string(text)
}

const selectEvents = `SELECT seq, at, type, subject, aid_hash, actor, address, reason, salt, changes FROM journal `

func scanEvent(row pgx.CollectableRow) (e api.Event, err error) {
	var changes []byte
	err = row.Scan(&e.Seq, utc{&e.Time}, &e.Type, &e.Subject, &e.AIDHash, &e.Actor, &e.Address, &e.Reason, &e.Salt, &changes)
	// A long salt shows that there were changes. Any that were erased or garbled read as none, which fails the log's audit.
	if len(changes) > 0 || len(e.Salt) > 2*saltSize {
		e.Changes = &api.Changes{}
		if strictjson.Unmarshal(changes, e.Changes) != nil {
			e.Changes = &api.Changes{}
		}
	}
	return e, err
}

// Events searches the journal, starting after the event numbered after unless that is negative.
func (s *Store) Events(ctx context.Context, f api.EventFilter, after int64, limit int) ([]api.Event, error) {
	onward, order := "seq < ?", "DESC"
	if f.Oldest {
		onward, order = "seq > ?", "ASC"
	}
	// The log covers no other numbers, so a row that was slipped in elsewhere would never fail an audit.
	q := search{conditions: []string{"seq >= 0 AND seq < (SELECT greatest(head.size, checkpoint.size) FROM head, checkpoint)"}, args: []any{limit}}
	q.where(after >= 0, onward, after)
	q.where(f.Agent != "", "lower(subject) = ? AND type LIKE 'agent%'", strings.ToLower(f.Agent))
	q.where(f.Actor != "", "actor = ?", f.Actor)
	if f.Person != "" { // resolved first, so that the planner can see how common they are
		logins, err := s.LoginIDs(ctx, f.Person)
		if err != nil || len(logins) == 0 {
			return nil, err
		}
		q.where(true, "actor = ANY(?)", logins)
	}
	q.where(f.Type != "", "type = ?", f.Type)
	q.where(f.Except != "", "type <> ?", f.Except)
	q.where(f.From > 0, "seq >= ?", f.From)
	q.where(!f.Since.IsZero(), "at >= ?", f.Since)
	q.where(!f.Until.IsZero(), "at < ?", f.Until)
	return planned(ctx, s, scanEvent, selectEvents+q.clause()+"ORDER BY seq "+order+" LIMIT $1", q.args...)
}

const selectEventRange = selectEvents + `WHERE seq >= $1 AND seq < $2 ORDER BY seq`

// EventRange returns the events from start up to, and without, end.
func (s *Store) EventRange(ctx context.Context, start, end int64) ([]api.Event, error) {
	return all(ctx, s.open, scanEvent, selectEventRange, start, end)
}

// Salts are those of the journal's last event at two of its sizes, or empty where it has none.
// A salt is random, so it stands for the whole history up to its event.
type Salts struct{ Then, Now string }

// Salts reads them.
func (s *Store) Salts(ctx context.Context, then, now int64) (Salts, error) {
	return one(ctx, s.core, pgx.RowToStructByPos[Salts], selectSalts, then, now)
}

const selectSalts = `SELECT coalesce((SELECT salt FROM journal WHERE seq = $1::bigint - 1), ''), coalesce((SELECT salt FROM journal WHERE seq = $2::bigint - 1), '')`

// EventOfAID returns the number of the event that recorded an agent's AID, or ErrNotFound.
func (s *Store) EventOfAID(ctx context.Context, agentID, hash string) (int64, error) {
	return one(ctx, s.open, pgx.RowTo[int64], `SELECT seq FROM journal WHERE lower(subject) = $1 AND aid_hash = $2 AND aid_hash <> ''`,
		strings.ToLower(agentID), hash)
}
