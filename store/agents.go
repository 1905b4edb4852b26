package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// Agent is an agent's row.
type Agent struct {
	ID           string
	Version      int64           // of the row
	Status       api.AgentStatus // never expired: that follows from ExpiresAt
	Held         bool            // suspended by an admin, not just for a revoked key
	AID          []byte
	Revision     int64
	SigningKey   int32
	Damaged      bool
	LogIndex     int64
	ExpiresAt    time.Time
	NeededUntil  time.Time      // when the last of its AIDs expires
	Keys         []api.AgentKey // the end of its history: the last two keys, and any earlier that still verify
	ArchivedKeys int64          // how many keys come before those
	KeyDeadline  time.Time      // when a deprecated key's hour ends
	Operator     string
	RegisteredBy string
	RequestHash  []byte
	TTL          time.Duration // of each of its AIDs, or an instance's longest; zero for the registry's
	Unvouched    bool          // a restore could not tell whether it had been revoked

	RenewalsPaid, RotationsPaid time.Time // when its allowances are whole again
}

// Key returns the agent's current key.
func (a *Agent) Key() *api.AgentKey { return &a.Keys[len(a.Keys)-1] }

func (a *Agent) keyHistory() string {
	keys, _ := strictjson.Marshal(a.Keys) // ASCII and times: it cannot fail
	return string(keys)
}

const (
	changingColumns = `version, status, held, aid, revision, signing_key, damaged, log_index, expires_at, needed_until, keys, key_deadline, operator`
	// laterColumns have defaults, which a new agent takes.
	laterColumns   = `archived_keys, unvouched, renewals_paid, rotations_paid`
	changingArrays = `$1::text[], $2::bigint[], $3::text[], $4::boolean[], $5::bytea[], $6::bigint[], $7::integer[], $8::boolean[],
		$9::bigint[], $10::timestamptz[], $11::timestamptz[], $12::text[], $13::timestamptz[], $14::text[],
		$15::bigint[], $16::boolean[], $17::timestamptz[], $18::timestamptz[], $19::bigint[]`
	selectAgentColumns = `SELECT ` + changingColumns + `, ` + laterColumns + `, agent_id, registered_by, request_hash, ttl`
	selectAgents       = selectAgentColumns + ` FROM agents `
	selectAgentsByID   = selectAgentColumns + ` FROM ` + anyAgent + ` WHERE id = ANY($1)`
)

func scanAgent(row pgx.CollectableRow) (*Agent, error) {
	var a Agent
	var keys []byte
	var ttl int64
	err := row.Scan(&a.Version, (*string)(&a.Status), &a.Held, &a.AID, &a.Revision, &a.SigningKey, &a.Damaged, &a.LogIndex,
		utc{&a.ExpiresAt}, utc{&a.NeededUntil}, &keys, utc{&a.KeyDeadline}, &a.Operator,
		&a.ArchivedKeys, &a.Unvouched, utc{&a.RenewalsPaid}, utc{&a.RotationsPaid}, &a.ID, &a.RegisteredBy, &a.RequestHash, &ttl)
	if err != nil {
		return nil, err
	}
	a.TTL = time.Duration(ttl) * time.Second
	// A row with no readable key opens nothing, and must not fail the rows read beside it.
	if strictjson.Unmarshal(keys, &a.Keys) != nil || len(a.Keys) == 0 {
		a.Keys = make([]api.AgentKey, 1)
	}
	return &a, nil
}

// changing returns the arguments for changingArrays.
func changing(agents []*Agent) []any {
	return []any{
		column(agents, func(a *Agent) string { return strings.ToLower(a.ID) }),
		column(agents, func(a *Agent) int64 { return a.Version }),
		column(agents, func(a *Agent) string { return string(a.Status) }),
		column(agents, func(a *Agent) bool { return a.Held }),
		column(agents, func(a *Agent) []byte { return a.AID }),
		column(agents, func(a *Agent) int64 { return a.Revision }),
		column(agents, func(a *Agent) int32 { return a.SigningKey }),
		column(agents, func(a *Agent) bool { return a.Damaged }),
		column(agents, func(a *Agent) int64 { return a.LogIndex }),
		column(agents, func(a *Agent) time.Time { return a.ExpiresAt }),
		column(agents, func(a *Agent) time.Time { return a.NeededUntil }),
		column(agents, (*Agent).keyHistory),
		column(agents, func(a *Agent) pgtype.Timestamptz { return nullable(a.KeyDeadline) }),
		column(agents, func(a *Agent) string { return a.Operator }),
		column(agents, func(a *Agent) int64 { return a.ArchivedKeys }),
		column(agents, func(a *Agent) bool { return a.Unvouched }),
		column(agents, func(a *Agent) pgtype.Timestamptz { return nullable(a.RenewalsPaid) }),
		column(agents, func(a *Agent) pgtype.Timestamptz { return nullable(a.RotationsPaid) }),
		column(agents, func(a *Agent) int64 { return int64(a.TTL.Seconds()) }),
	}
}

// SaveAgents stores changed agents, raises their versions, and archives their ended keys.
func (tx *Tx) SaveAgents(agents ...*Agent) {
	tx.revive(agents)
	for _, a := range agents {
		a.Version++
		tx.archiveKeys(a)
	}
	tx.write(`UPDATE agents SET (`+changingColumns+`, `+laterColumns+`, ttl) = (u.version, u.status, u.held, u.aid, u.revision,
			u.signing_key, u.damaged, u.log_index, u.expires_at, u.needed_until, u.keys, u.key_deadline, u.operator,
			u.archived_keys, u.unvouched, u.renewals_paid, u.rotations_paid, u.ttl)
		FROM unnest(`+changingArrays+`) AS u(id, `+changingColumns+`, `+laterColumns+`, ttl) WHERE agents.id = u.id`, changing(agents)...)
}

// RevokeAgents revokes those that are not revoked yet, and returns them in the order of their ids.
// Of each it reads only ID, NeededUntil, TTL and RegisteredBy, so that no AID travels.
func (tx *Tx) RevokeAgents(ids []string) ([]*Agent, error) {
	folded := column(ids, strings.ToLower)
	tx.reviveByID(folded, `status <> 'revoked'`)
	return read(tx, func(row pgx.CollectableRow) (*Agent, error) {
		var ttl int64
		a := &Agent{Status: api.AgentRevoked}
		err := row.Scan(&a.ID, utc{&a.NeededUntil}, &ttl, &a.RegisteredBy)
		a.TTL = time.Duration(ttl) * time.Second
		return a, err
	}, `WITH revoked AS (UPDATE agents SET status = 'revoked', version = version + 1 WHERE id = ANY($1) AND (status <> 'revoked') IS TRUE
			RETURNING id, agent_id, needed_until, ttl, registered_by)
		SELECT agent_id, needed_until, ttl, registered_by FROM revoked ORDER BY id`, folded)
}

// Agent reads one agent, or returns ErrNotFound.
func (tx *Tx) Agent(id string) (*Agent, error) {
	return readOne(tx, scanAgent, selectAgentsByID, []string{strings.ToLower(id)})
}

// Reread returns agents as they are now, in the order of their ids.
func (tx *Tx) Reread(agents []*Agent) ([]*Agent, error) {
	return tx.Agents(column(agents, func(a *Agent) string { return a.ID }))
}

// Agents reads those that exist, in the order of their ids.
func (tx *Tx) Agents(ids []string) ([]*Agent, error) {
	return read(tx, scanAgent, selectAgentsByID+` ORDER BY id`, column(ids, strings.ToLower))
}

// Unchanged reports, for each agent, whether its row is still at that version.
func (tx *Tx) Unchanged(agents ...*Agent) ([]bool, error) {
	return read(tx, pgx.RowTo[bool], `SELECT (SELECT version FROM `+anyAgent+` WHERE id = u.id) = u.version
		FROM unnest($1::text[], $2::bigint[]) WITH ORDINALITY AS u(id, version, n) ORDER BY n`,
		column(agents, func(a *Agent) string { return strings.ToLower(a.ID) }), column(agents, func(a *Agent) int64 { return a.Version }))
}

// AgentsWithKeysDue returns agents with a deprecated key whose time is up.
func (tx *Tx) AgentsWithKeysDue(limit int) ([]*Agent, error) {
	return read(tx, scanAgent, selectAgents+`WHERE key_deadline <= $1 ORDER BY key_deadline LIMIT $2`, tx.Now, limit)
}

// AgentsWithKeysDueAfter returns agents with a deprecated key whose time lasts beyond latest.
func (tx *Tx) AgentsWithKeysDueAfter(latest time.Time, limit int) ([]*Agent, error) {
	return read(tx, scanAgent, selectAgents+`WHERE key_deadline > $1 ORDER BY key_deadline LIMIT $2`, latest, limit)
}

// AgentKeysDue reports whether AgentsWithKeysDue or AgentsWithKeysDueAfter would find any.
func (s *Store) AgentKeysDue(ctx context.Context, now, latest time.Time) (bool, error) {
	return one(ctx, s.core, pgx.RowTo[bool], `SELECT EXISTS (SELECT FROM agents WHERE key_deadline <= $1)
		OR EXISTS (SELECT FROM agents WHERE key_deadline > $2)`, now, latest)
}

type agentAt struct {
	agent *Agent
	head  Head
}

// Agent reads one agent, or returns ErrNotFound. The head is no older than the row.
// It is cheap to call from many goroutines.
func (s *Store) Agent(ctx context.Context, id string) (*Agent, Head, error) {
	found, err := s.agents.do(ctx, strings.ToLower(id))
	if err == nil && found.agent == nil {
		err = ErrNotFound
	}
	return found.agent, found.head, err
}

func (s *Store) readAgents(ctx context.Context, ids []string) ([]agentAt, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var agents []*Agent
	var heads []Head
	var batch pgx.Batch
	collectLater(&batch, &agents, scanAgent, selectAgentsByID, ids)
	collectLater(&batch, &heads, scanHead, selectHead)
	err := classify(s.open.SendBatch(ctx, &batch).Close())
	head, err := first(heads, err)
	byID := make(map[string]*Agent, len(agents))
	for _, a := range agents {
		byID[strings.ToLower(a.ID)] = a
	}
	return column(ids, func(id string) agentAt {
		a, ok := byID[id]
		if !ok {
			return agentAt{head: head}
		}
		own := *a // two callers may have asked for one agent, and each may change its answer
		own.Keys = slices.Clone(a.Keys)
		return agentAt{&own, head}
	}), err
}
