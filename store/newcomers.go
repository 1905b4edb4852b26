package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// Newcomer is an agent to be added: active, at its first revision, with one key.
type Newcomer struct {
	agent          *Agent
	event          api.Event
	proof          aip.Nonce
	id, keyHistory string
}

// NewNewcomer does all that it can ahead of the transaction, which others wait for. The event's actor is the registering
// credential, and its subject the agent. proof is the nonce of the assertion that proved the key, if there was one.
func NewNewcomer(a *Agent, event api.Event, proof aip.Nonce) *Newcomer {
	event.Salt = newSalt()
	return &Newcomer{a, event, proof, strings.ToLower(a.ID), a.keyHistory()}
}

// insertNewcomers follows a CTE named start, which gives the first sequence number, or no row to write nothing.
// It counts the agents itself, as the trigger count_agents does for an update.
const insertNewcomers = `,
	new AS (
		SELECT seq + generate_series(0, cardinality($1::text[]) - 1) AS seq, unnest($1::text[]) AS id, unnest($2::text[]) AS thumbprint,
			unnest($3::text[]) AS credential, unnest($4::text[]) AS agent_id, unnest($5::bytea[]) AS aid, unnest($6::integer[]) AS signing_key,
			unnest($7::timestamptz[]) AS expires_at, unnest($8::text[]) AS keys, unnest($9::text[]) AS operator,
			unnest($10::bytea[]) AS request_hash, unnest($11::text[]) AS aid_hash, unnest($12::text[]) AS address,
			unnest($13::text[]) AS salt, unnest($14::text[]) AS nonce, unnest($15::timestamptz[]) AS nonce_expires_at
		FROM start
	), agents AS (
		INSERT INTO agents (id, ` + changingColumns + `, agent_id, registered_by, request_hash)
		SELECT id, 0, 'active', false, aid, 1, signing_key, false, seq, expires_at, expires_at, keys, NULL, operator, agent_id, credential, request_hash FROM new
	), counts AS (
		INSERT INTO agent_counts AS c SELECT signing_key, 'active', false, date_bin('1 day', expires_at, 'epoch'), count(*) FROM new GROUP BY 1, 4
		ON CONFLICT (signing_key, status, damaged, expiry_day) DO UPDATE SET n = c.n + excluded.n
	), keys AS (
		INSERT INTO agent_keys SELECT thumbprint, id, nonce <> '' FROM new
	), events AS (
		INSERT INTO journal (seq, at, type, subject, aid_hash, actor, address, reason, salt)
		SELECT seq, $16, $17, agent_id, aid_hash, credential, address, '', salt FROM new
	), proofs AS (
		INSERT INTO nonces SELECT nonce, nonce_expires_at FROM new WHERE nonce <> '' ON CONFLICT DO NOTHING
	), uses AS (
		UPDATE credentials SET uses = uses + (SELECT count(*) FROM new WHERE credential = credentials.id)
		WHERE id = ANY($3) AND EXISTS (SELECT FROM start)
	)
	SELECT seq FROM start`

// unopposed is the start of AddUnopposed.
const unopposed = `WITH start AS (
	UPDATE head SET size = size + cardinality($1::text[]), aid_horizon = greatest(aid_horizon, $18)
	WHERE keys_version = $19 AND size >= $20 AND list_version >= $21 AND credentials_version >= $22
		AND NOT EXISTS (SELECT FROM agents WHERE id = ANY($1::text[]))
		AND NOT EXISTS (SELECT FROM agent_keys WHERE thumbprint = ANY($2::text[]))
		AND NOT EXISTS (SELECT FROM users WHERE thumbprint = ANY($2))
		AND NOT EXISTS (SELECT FROM revocations WHERE id = ANY($1 || $2))
		AND $3::text[] <@ ARRAY(SELECT id FROM credentials WHERE id = ANY($3::text[]) AND revoked_at IS NULL AND max_uses IS NULL)
	RETURNING size - cardinality($1::text[]) AS seq)`

// withoutArrays rewrites those statements for one newcomer. PostgreSQL sets up each array and each count
// anew whenever a statement runs, which a client that shares its batch with nobody would wait for.
var withoutArrays = strings.NewReplacer(
	"seq + generate_series(0, cardinality($1::text[]) - 1)", "seq", "cardinality($1::text[])", "1",
	"new AS (", "new AS NOT MATERIALIZED (", "unnest(", "(", "[]", "",
	"= ANY($1 || $2)", "IN ($1, $2)", "ANY(", "(", "<@ ARRAY(", "IN (",
	"count(*) FROM new GROUP BY 1, 4", "1 FROM new", "(SELECT count(*) FROM new WHERE credential = credentials.id)", "1")

// An insertion is one statement in its two forms.
type insertion struct{ one, many string }

var (
	insertDecided   = newInsertion(`WITH start AS (SELECT $18::bigint AS seq)`)
	insertUnopposed = newInsertion(unopposed)
)

func newInsertion(start string) insertion {
	return insertion{withoutArrays.Replace(start + insertNewcomers), start + insertNewcomers}
}

// of returns the statement and its arguments. more are those from $18 on.
func (i insertion) of(newcomers []*Newcomer, now time.Time, more ...any) (sql string, args []any) {
	if sql = i.many; len(newcomers) == 1 {
		sql = i.one
	}
	text := func(field func(*Newcomer) string) any { return each(newcomers, field) }
	return sql, append([]any{
		text(func(n *Newcomer) string { return n.id }), text(func(n *Newcomer) string { return n.agent.Key().Thumbprint }),
		text(func(n *Newcomer) string { return n.agent.RegisteredBy }), text(func(n *Newcomer) string { return n.agent.ID }),
		each(newcomers, func(n *Newcomer) []byte { return n.agent.AID }), each(newcomers, func(n *Newcomer) int32 { return n.agent.SigningKey }),
		each(newcomers, func(n *Newcomer) time.Time { return n.agent.ExpiresAt }), text(func(n *Newcomer) string { return n.keyHistory }),
		text(func(n *Newcomer) string { return n.agent.Operator }), each(newcomers, func(n *Newcomer) []byte { return n.agent.RequestHash }),
		text(func(n *Newcomer) string { return n.event.AIDHash }), text(func(n *Newcomer) string { return n.event.Address }),
		text(func(n *Newcomer) string { return n.event.Salt }), text(func(n *Newcomer) string { return n.proof.ID }),
		each(newcomers, func(n *Newcomer) time.Time { return n.proof.Expires }), now, newcomers[0].event.Type,
	}, more...)
}

func each[V any](newcomers []*Newcomer, field func(*Newcomer) V) any {
	if len(newcomers) == 1 {
		return field(newcomers[0])
	}
	return pgtype.FlatArray[V](column(newcomers, field))
}

func lastExpiry(newcomers []*Newcomer) time.Time {
	return slices.MaxFunc(newcomers, func(a, b *Newcomer) int { return a.agent.ExpiresAt.Compare(b.agent.ExpiresAt) }).agent.ExpiresAt
}

func numberFrom(seq int64, newcomers []*Newcomer) {
	for i, n := range newcomers {
		n.agent.LogIndex = seq + int64(i)
	}
}

// AddAgents stores agents with their keys, events and proofs, counts them against their credentials, and sets each LogIndex.
func (tx *Tx) AddAgents(newcomers []*Newcomer) {
	sql, args := insertDecided.of(newcomers, tx.Now, tx.Head.Size)
	tx.write(sql, args...)
	numberFrom(tx.Head.Size, newcomers)
	tx.Head.Size += int64(len(newcomers))
	if last := lastExpiry(newcomers); last.After(tx.Head.AIDHorizon) {
		tx.Head.AIDHorizon = last
	}
}

// AddUnopposed is AddAgents as a transaction of one round trip, for the usual batch in which there is nothing to decide.
// It writes nothing, and reports false, unless all of this holds under the lock: Admissions would find no id and
// no key, each credential is there, unrevoked and unlimited, the keys are at held's version, and the head is not behind held.
func (s *Store) AddUnopposed(ctx context.Context, now time.Time, held Head, newcomers []*Newcomer) (added bool, err error) {
	var start []int64
	err = s.transact(ctx, now, func(tx *Tx) error {
		tx.write(`SELECT FROM head FOR UPDATE`) // apart, so that the next statement sees all that committed before the lock
		sql, args := insertUnopposed.of(newcomers, tx.Now, lastExpiry(newcomers), held.KeysVersion, held.Size, held.ListVersion, held.CredentialsVersion)
		collectLater(tx.pending, &start, pgx.RowTo[int64], sql, args...)
		return nil
	})
	if err != nil || len(start) == 0 {
		return false, err
	}
	numberFrom(start[0], newcomers)
	return true, nil
}
