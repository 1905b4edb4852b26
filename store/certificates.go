package store

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
)

// MaxCertificates is how many certificates one key may have from one CA, which bounds what a revocation adds to a CRL.
// It is by key, so that a thief cannot use up those of the agent's next. Requests that arrive together may go beyond it.
const MaxCertificates = 256

// Certificate is the record of an agent's certificate: what it takes to put that on a CRL.
type Certificate struct {
	Serial     []byte
	AgentID    string
	AgentKey   string // the thumbprint
	Revision   int64  // of the agent's AID
	Workload   string
	SigningKey int32
	ExpiresAt  time.Time

	CountFrom time.Time // not stored: those that expire after it count towards MaxCertificates
}

// A Certification asks to record a certificate.
type Certification struct {
	Certificate
	Spend Spend // the request's assertion, without which nothing is recorded
}

// Recorded is the outcome of a Certification.
type Recorded struct {
	Fresh  bool // the assertion was
	Stored bool
	Head   Head // as it was after the commit
}

// Certify spends and stores durably, in one round trip. It is cheap to call from many goroutines.
func (s *Store) Certify(ctx context.Context, c Certification) (Recorded, error) {
	return s.issued.do(ctx, c)
}

// RecordCertificate is Certify for a caller that has no assertion to spend.
func (s *Store) RecordCertificate(ctx context.Context, c Certificate) (recorded bool, err error) {
	outcome, err := s.Certify(ctx, Certification{Certificate: c, Spend: Spend{Nonce: aip.Nonce{ID: rand.Text(), Expires: c.ExpiresAt}}})
	return outcome.Stored, err
}

// Of two requests with one assertion, one counts. The result has the serial of each fresh one, and whether it is stored.
const insertCertificates = withProved + `, spent AS (` + spendEach + `),
	fresh AS (SELECT DISTINCT ON (nonce) * FROM unnest($1::text[], $4::text[], $5::timestamptz[], $6::bytea[], $7::text[], $8::bigint[],
			$9::text[], $10::integer[], $11::timestamptz[]) AS u(nonce, agent, expires_at, serial, agent_key, revision, workload, signing_key, count_from)
		WHERE nonce IN (SELECT id FROM spent)),
	stored AS (INSERT INTO certificates SELECT agent, expires_at, serial, agent_key, revision, workload, signing_key FROM fresh
		WHERE (SELECT count(*) FROM certificates WHERE agent = fresh.agent AND expires_at > fresh.count_from
			AND agent_key = fresh.agent_key AND signing_key = fresh.signing_key) < $12 RETURNING serial)
	SELECT serial, serial IN (SELECT serial FROM stored) FROM fresh`

func (s *Store) recordCertificates(ctx context.Context, all []Certification) ([]Recorded, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	type outcome struct {
		Serial []byte
		Stored bool
	}
	var (
		outcomes []outcome
		heads    []Head
		batch    pgx.Batch
	)
	batch.Queue(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	if s.pooler {
		batch.Queue(safeguards, true)
	}
	collectLater(&batch, &outcomes, pgx.RowToStructByPos[outcome], insertCertificates, append(
		nonceArgs(column(all, func(c Certification) Spend { return c.Spend })),
		column(all, func(c Certification) string { return strings.ToLower(c.AgentID) }),
		column(all, func(c Certification) time.Time { return c.ExpiresAt }),
		column(all, func(c Certification) []byte { return c.Serial }),
		column(all, func(c Certification) string { return c.AgentKey }),
		column(all, func(c Certification) int64 { return c.Revision }),
		column(all, func(c Certification) string { return c.Workload }),
		column(all, func(c Certification) int32 { return c.SigningKey }),
		column(all, func(c Certification) time.Time { return c.CountFrom }), MaxCertificates)...)
	batch.Queue(`COMMIT`)
	collectLater(&batch, &heads, scanHead, selectHead)
	err := s.noteWrite(classify(s.open.SendBatch(ctx, &batch).Close()))
	head, err := first(heads, err)
	bySerial := make(map[string]Recorded, len(outcomes))
	for _, o := range outcomes {
		bySerial[string(o.Serial)] = Recorded{Fresh: true, Stored: o.Stored, Head: head}
	}
	return column(all, func(c Certification) Recorded { return bySerial[string(c.Serial)] }), err
}

// ForgetCertificate removes the record of a certificate that was never signed.
func (s *Store) ForgetCertificate(ctx context.Context, agentID string, serial []byte) error {
	return exec(ctx, s.open, `DELETE FROM certificates WHERE agent = lower($1) AND serial = $2`, agentID, serial)
}

// CertificatesOf returns the certificates of the agents that entries are about, by their id, a key or their workload. One may come twice.
func (s *Store) CertificatesOf(ctx context.Context, entries []aip.Revocation, expiringAfter time.Time) ([]Certificate, error) {
	var agents, keys, workloads []string
	for _, entry := range entries {
		switch id := entry.Fold(); {
		case id.Workload() != "":
			workloads = append(workloads, id.Workload())
		case id.List == aip.RevokedAgentKeys:
			keys = append(keys, id.ID)
		case id.List == aip.RevokedAgents, id.List == aip.SupersededAIDs:
			agents = append(agents, id.ID)
		}
	}
	if len(agents)+len(keys)+len(workloads) == 0 {
		return nil, nil
	}
	scan := func(row pgx.CollectableRow) (c Certificate, err error) {
		err = row.Scan(&c.Serial, &c.AgentID, &c.AgentKey, &c.Revision, &c.Workload, &c.SigningKey, utc{&c.ExpiresAt})
		return c, err
	}
	return all(ctx, s.open, scan, `SELECT serial, agent, agent_key, revision, workload, signing_key, expires_at FROM (
			SELECT * FROM certificates WHERE agent = ANY($1::text[] || ARRAY(SELECT agent FROM agent_keys WHERE thumbprint = ANY($2)))
			UNION ALL SELECT c.* FROM unnest($3::text[]) AS w, certificates c WHERE agent > w || '@' AND agent < w || '@~'
		) AS found WHERE expires_at > $4`, agents, keys, workloads, expiringAfter)
}

// SweepCertificates deletes some records that expired more than keptFor ago, and reports whether more remain.
// A certificate without its record is on no CRL, so the database's clock must agree.
func (s *Store) SweepCertificates(ctx context.Context, keptFor time.Duration, now time.Time) (more bool, err error) {
	const limit = 10000
	return one(ctx, s.core, pgx.RowTo[bool], `WITH gone AS (DELETE FROM certificates WHERE ctid = ANY(ARRAY(
			SELECT ctid FROM certificates WHERE expires_at < least($1, now()) - $2::interval LIMIT $3 FOR UPDATE SKIP LOCKED)) RETURNING signing_key, expires_at),
		noted AS (INSERT INTO certificates_swept AS s SELECT signing_key, max(expires_at) FROM gone GROUP BY 1 ORDER BY 1
			ON CONFLICT (signing_key) DO UPDATE SET until = greatest(s.until, excluded.until))
		SELECT count(*) = $3 FROM gone`, now, keptFor, limit)
}

// SweptTooEarly returns the serials of the CAs that have lost the record of a certificate which has not expired, by both clocks.
func (s *Store) SweptTooEarly(ctx context.Context, now time.Time) ([]int32, error) {
	return all(ctx, s.core, pgx.RowTo[int32], `SELECT signing_key FROM certificates_swept WHERE until > greatest($1, now())`, now)
}

// ForgetSweeps records that nothing passes which those CAs have signed so far.
func (tx *Tx) ForgetSweeps(signingKeys []int32) {
	tx.write(`DELETE FROM certificates_swept WHERE signing_key = ANY($1)`, signingKeys)
}
