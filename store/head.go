package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/internal/dial"
)

const channel = "agentroot"

// Head is the end of the journal, and the version of each part of the state that replicas keep in memory.
type Head struct {
	Size               int64
	ListVersion        int64
	ListUpdatedAt      time.Time
	KeysVersion        int64
	CredentialsVersion int64
	AIDHorizon         time.Time     // when the last AID that the active root signed expires
	LostHorizon        time.Time     // after a restore: until when AIDs that the backup never saw may be valid
	TokenTTL, ListTTL  time.Duration // the longest that any replica gives
	AIDTTL             time.Duration // likewise
	CertificateTTL     time.Duration // likewise
	RevisionFloor      int64         // zero until a restore; then above the revision of every AID that the backup never saw
}

// Beyond reports whether h has a change to keys, credentials or the list that other lacks.
func (h Head) Beyond(other Head) bool {
	return h.ListVersion > other.ListVersion || h.KeysVersion > other.KeysVersion || h.CredentialsVersion > other.CredentialsVersion
}

const selectHead = `SELECT size, list_version, list_updated_at, keys_version, credentials_version, aid_horizon,
	lost_horizon, token_ttl, list_ttl, aid_ttl, revision_floor, certificate_ttl,
	current_setting('transaction_read_only')::boolean FROM head`

func scanHead(row pgx.CollectableRow) (Head, error) { return scanHeadAnd(row) }

// scanHeadAnd also reads the columns that follow the head's.
func scanHeadAnd(row pgx.CollectableRow, more ...any) (h Head, err error) {
	var readOnly bool
	err = row.Scan(append([]any{&h.Size, &h.ListVersion, utc{&h.ListUpdatedAt}, &h.KeysVersion, &h.CredentialsVersion,
		utc{&h.AIDHorizon}, utc{&h.LostHorizon}, &h.TokenTTL, &h.ListTTL, &h.AIDTTL, &h.RevisionFloor, &h.CertificateTTL, &readOnly}, more...)...)
	if err == nil && readOnly {
		err = errors.New("the server is read-only, so what it holds may be out of date")
	}
	return h, err
}

// Head reads the head. It is cheap to call from many goroutines.
func (s *Store) Head(ctx context.Context) (Head, error) { return s.heads.do(ctx, struct{}{}) }

func (s *Store) readHeads(ctx context.Context, calls []struct{}) ([]Head, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout/3) // as for a poll
	defer cancel()
	head, err := one(ctx, s.core, scanHead, selectHead)
	return slices.Repeat([]Head{head}, len(calls)), err
}

// Changes is what a replica lacks, as of one moment.
type Changes struct {
	Head        Head
	Salts       Salts        // at the size that was held, and at this one
	Keys        []SigningKey // all of them, or nil if none changed
	Revocations []Revocation // by version
}

const selectHeadAndSalts = `SELECT h.*, coalesce((SELECT salt FROM journal WHERE seq = $1::bigint - 1), ''),
	coalesce((SELECT salt FROM journal WHERE seq = h.size - 1), '') FROM (` + selectHead + `) h`

func scanHeadAndSalts(row pgx.CollectableRow) (c Changes, err error) {
	c.Head, err = scanHeadAnd(row, &c.Salts.Then, &c.Salts.Now)
	return c, err
}

// Poll reads the head in one query with the salts, which are those at the size that is held and at the head's.
func (s *Store) Poll(ctx context.Context, heldSize int64) (Head, Salts, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout/3) // this read is how a replica notices that it is cut off
	defer cancel()
	c, err := one(ctx, s.core, scanHeadAndSalts, selectHeadAndSalts, heldSize)
	return c.Head, c.Salts, err
}

// ChangesSince reads what changed after held. For the zero Head, that is the whole state.
func (s *Store) ChangesSince(ctx context.Context, held Head) (Changes, error) {
	var entries []Revocation
	c, err := s.ReadChanges(ctx, held, func(some []Revocation) { entries = append(entries, some...) })
	c.Revocations = entries
	return c, err
}

// ReadChanges is ChangesSince that gives the revocations to take, in order and some at a time, and not in its result.
func (s *Store) ReadChanges(ctx context.Context, held Head, take func([]Revocation)) (Changes, error) {
	begin, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	tx, err := s.core.BeginTx(begin, pgx.TxOptions{IsoLevel: pgx.RepeatableRead})
	if err != nil {
		return Changes{}, classify(err)
	}
	defer func() {
		end, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		_ = tx.Rollback(end)
	}()
	c, err := one(ctx, tx, scanHeadAndSalts, selectHeadAndSalts, held.Size)
	if err != nil {
		return Changes{}, err
	}
	if c.Head.KeysVersion != held.KeysVersion {
		if c.Keys, err = all(ctx, tx, scanKey, selectKeys); err != nil {
			return Changes{}, err
		}
	}
	switch {
	case held == Head{}:
		err = readInPages(ctx, tx, take, selectRevocations+`WHERE listed`)
	case c.Head.ListVersion > held.ListVersion+1: // which may be any number of entries
		err = readInPages(ctx, tx, take, selectRevocations+fmt.Sprintf(`WHERE version > %d ORDER BY version`, held.ListVersion))
	case c.Head.ListVersion != held.ListVersion:
		var entries []Revocation
		entries, err = all(ctx, tx, scanRevocation, selectRevocations+`WHERE version > $1 ORDER BY version`, held.ListVersion)
		take(entries)
	}
	return c, err
}

// readInPages gives each page a query's time, so that no list is too long to load.
func readInPages(ctx context.Context, tx pgx.Tx, take func([]Revocation), query string) error {
	const page = 10_000
	unprepared := pgx.QueryExecModeDescribeExec // neither statement is of use outside this transaction
	if _, err := all(ctx, tx, scanRevocation, `DECLARE entries NO SCROLL CURSOR FOR `+query, unprepared); err != nil {
		return err
	}
	for {
		entries, err := all(ctx, tx, scanRevocation, fmt.Sprintf(`FETCH %d FROM entries`, page), unprepared)
		if err != nil {
			return err
		}
		take(entries)
		if len(entries) < page {
			return nil
		}
	}
}

// Listen calls hint when the head may have moved, until ctx ends or the connection fails.
// Hints can be lost, and through a pooler there are none.
func (s *Store) Listen(ctx context.Context, hint func()) error {
	if s.pooler {
		<-ctx.Done()
		return ctx.Err()
	}
	conn, err := dial.Connect(ctx, s.core.Config())
	if err != nil {
		return classify(err)
	}
	defer conn.Close(ctx)
	for _, err = conn.Exec(ctx, "LISTEN "+channel); err == nil; _, err = conn.WaitForNotification(ctx) {
		hint()
	}
	return classify(err)
}
