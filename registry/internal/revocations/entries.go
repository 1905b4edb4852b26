package revocations

import (
	"context"
	"errors"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/store"
)

// Margin is how long an entry outlasts what it covers. The replica that prunes it may be ahead, and a verifier behind.
const Margin = 2 * clock.Skew

// Cover returns how long an entry is needed for what expires at that time. A stream outlasts the token that
// opened it, so the entry also stays until each verifier has either seen it, or has no valid list any more.
func Cover(tx *store.Tx, expires time.Time) time.Time {
	return clock.Later(expires, tx.Now.Add(tx.Head.ListTTL)).Add(Margin)
}

// CoverAIDs returns how long an entry about an agent is needed: until all that it holds has expired,
// including what a restore lost. No token outlives its AID.
func CoverAIDs(tx *store.Tx, a *store.Agent) time.Time {
	lost := tx.Head.LostHorizon
	if a.Rule() != "" {
		// Instances are many, and must not stay listed for a whole --aid-ttl after a restore, whose time the floor is in
		// milliseconds. The day is for a rule whose ttl was raised after the backup, which leaves no trace.
		lost = clock.Earlier(lost, time.UnixMilli(tx.Head.RevisionFloor).Add(max(a.TTL, 24*time.Hour)))
	}
	return Cover(tx, clock.Later(a.NeededUntil, lost))
}

// CoverTokens returns how long an entry about tokens is needed: until all that were issued so far have expired.
func CoverTokens(tx *store.Tx) (time.Time, error) {
	horizon, err := tx.TokenHorizon() // later than our clock would make it, if the issuer's was ahead
	return Cover(tx, clock.Later(tx.Now.Add(tx.Head.TokenTTL), horizon)), err
}

// NoteToken must succeed before a token is handed out, so that CoverTokens covers it whatever a clock does later.
// Tokens are not recorded one by one: this writes a time beyond them all, once in some seconds.
func (l *List) NoteToken(ctx context.Context, expires time.Time) error {
	const step = 10 * time.Second
	if expires.Unix() <= l.tokenHorizon.Load() {
		return nil
	}
	horizon := expires.Truncate(step).Add(step)
	err := l.Store.NoteTokenHorizon(ctx, horizon)
	if err == nil {
		l.tokenHorizon.Store(horizon.Unix())
	}
	return err
}

// AddOnce lists id with the event's reason and journals that, unless it was ever listed.
func AddOnce(tx *store.Tx, event api.Event, id aip.EntryID, neededUntil time.Time) error {
	if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	tx.SaveRevocations(journal.NewEntry(tx, id, event.Reason, neededUntil))
	tx.Append(event)
	return nil
}

// Record commits change, and reports on the entry that it names.
func (l *List) Record(ctx context.Context, queue journal.Queue, actor journal.Actor, kind string, change func(*store.Tx) (aip.EntryID, error)) (api.Revoked, error) {
	result := api.Revoked{Revoked: true, Type: kind}
	err := l.CommitOn(ctx, queue, actor, func(tx *store.Tx) error {
		id, err := change(tx)
		if err != nil {
			return err
		}
		entry, err := tx.Revocation(id)
		result.Target = entry.ID
		result.RevokedAt = entry.RevokedAt
		result.Version = tx.Head.ListVersion
		return err
	})
	if err != nil {
		return api.Revoked{}, err
	}
	result.Published = l.Published(ctx, result.Version)
	return result, nil
}
