package registry

import (
	"context"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/store"
)

const (
	// listBatch bounds the entries that one transaction changes.
	listBatch = 1000
	// margin is how long an entry outlasts what it covers. The replica that prunes it may be ahead, and a verifier behind.
	margin = 2 * clock.Skew
)

// listed returns a new entry. It leaves the list at neededUntil, or never if that is zero.
func listed(tx *store.Tx, id aip.EntryID, reason string, neededUntil time.Time) store.Revocation {
	return store.Revocation{Listed: true, NeededUntil: neededUntil,
		Revocation: aip.Revocation{EntryID: id, RevokedAt: tx.Now.Truncate(time.Second), Reason: reason}}
}

// coverAIDs returns how long an entry about an agent is needed: until all that it holds has expired,
// including what a restore lost. No token outlives its AID.
func coverAIDs(tx *store.Tx, a *store.Agent) time.Time {
	return later(later(a.NeededUntil, tx.Head.LostHorizon), tx.Now).Add(margin)
}

// coverTokens returns how long an entry about tokens is needed: until all that were issued so far have expired.
func coverTokens(tx *store.Tx) (time.Time, error) {
	// Tokens are not recorded, but each spent an assertion. One that expires too late shows that a clock was ahead then.
	ahead, err := tx.LastAssertionExpiry(tx.Now.Add(aip.MaxAssertionLife + clock.Skew))
	return later(tx.Now, ahead).Add(tx.Head.TokenTTL + margin), err
}

// cover returns how long an entry that names no agent is needed. A delegation's expiry is not known here.
func cover(tx *store.Tx, list aip.ListName) (time.Time, error) {
	if list == aip.RevokedTokens || list == aip.RevokedSessions {
		return coverTokens(tx)
	}
	return time.Time{}, nil
}

// tendList makes the list hold exactly the entries that are needed, whichever way the clock has moved.
func (r *Registry) tendList(ctx context.Context) error {
	for {
		now := r.clock.Now()
		if due, err := r.store.RevocationsDue(ctx, now, now.Add(clock.Skew)); err != nil || !due {
			return err
		}
		err := r.commitOn(ctx, r.normal, system, func(tx *store.Tx) error {
			if _, err := relist(tx); err != nil {
				return err
			}
			spent, err := tx.SpentRevocations(listBatch)
			setListed(tx, spent, false, eventListPruned)
			return err
		})
		if err != nil {
			return err
		}
	}
}

// relist puts back a batch of the entries that left too early, and returns how many.
// It leaves those that a replica within the allowed skew may have pruned, or the two would take turns.
func relist(tx *store.Tx) (int, error) {
	pruned, err := tx.PrunedRevocations(tx.Now.Add(clock.Skew), listBatch)
	setListed(tx, pruned, true, eventListMended)
	return len(pruned), err
}

func setListed(tx *store.Tx, entries []store.Revocation, listed bool, event string) {
	if len(entries) == 0 {
		return
	}
	for i := range entries {
		entries[i].Listed = listed
	}
	tx.SaveRevocations(entries...)
	tx.Append(system.event(event, strconv.FormatInt(tx.Head.ListVersion, 10), ""))
}

// listDate is the latest time at which the list is known to have been changed or signed.
func (r *Registry) listDate() time.Time {
	return later(r.view().head.ListUpdatedAt, time.Unix(r.lists.lastIssued.Load(), 0))
}

// listIsAhead reports whether the list was changed or signed by a clock that was ahead. It may then lack entries.
func (r *Registry) listIsAhead() bool { return clock.Ahead(r.listDate(), r.clock.Now()) }

// mendList undoes what such a clock did, before the list is served again.
func (r *Registry) mendList(ctx context.Context) error {
	r.lists.mending.Lock()
	defer r.lists.mending.Unlock()
	date := r.listDate()
	if !r.listIsAhead() {
		return nil
	}
	if err := r.confirm(ctx); err != nil { // the next list is dated from this
		return err
	}
	for more := true; more; {
		err := r.commit(ctx, system, func(tx *store.Tx) error {
			n, err := relist(tx)
			if more = n > 0; !more {
				// A verifier takes a list with an earlier date only if it has a higher version.
				tx.Head.ListVersion++
				tx.Head.ListUpdatedAt = tx.Now
				tx.Append(system.event(eventListMended, strconv.FormatInt(tx.Head.ListVersion, 10), ""))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	r.lists.lastIssued.Store(0)
	r.clock.WasAhead("the revocation list is mended", date)
	return nil
}
