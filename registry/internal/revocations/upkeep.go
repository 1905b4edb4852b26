package revocations

import (
	"context"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/store"
)

// Tend makes the list hold exactly the entries that are needed, whichever way the clock has moved.
func (l *List) Tend(ctx context.Context) error {
	due := func(now time.Time) (bool, error) { return l.Store.RevocationsDue(ctx, now, now.Add(clock.Skew)) }
	return l.WhileDue(ctx, due, func(tx *store.Tx) error {
		if _, err := relist(tx); err != nil {
			return err
		}
		spent, err := tx.SpentRevocations(journal.MaxEntries)
		setListed(tx, spent, false, journal.EventListPruned)
		return err
	})
}

// relist puts back a batch of the entries that left too early, and returns how many.
// It leaves those that a replica within the allowed skew may have pruned, or the two would take turns.
func relist(tx *store.Tx) (int, error) {
	pruned, err := tx.PrunedRevocations(tx.Now.Add(clock.Skew), journal.MaxEntries)
	setListed(tx, pruned, true, journal.EventListMended)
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
	tx.Append(journal.System.Event(event, strconv.FormatInt(tx.Head.ListVersion, 10), ""))
}

// listDate is the latest time at which the list is known to have been changed or signed.
func (l *List) listDate() time.Time {
	return clock.Later(l.View().Head.ListUpdatedAt, time.Unix(l.lists.lastIssued.Load(), 0))
}

// listIsAhead reports whether the list was changed or signed by a clock that was ahead. It may then lack entries.
func (l *List) listIsAhead() bool { return clock.Ahead(l.listDate(), l.Clock.Now()) }

// mendList undoes what such a clock did, before the list is served again.
func (l *List) mendList(ctx context.Context) error {
	l.lists.mending.Lock()
	defer l.lists.mending.Unlock()
	date := l.listDate()
	if !l.listIsAhead() {
		return nil
	}
	if err := l.Confirm(ctx); err != nil { // the next list is dated from this
		return err
	}
	for more := true; more; {
		err := l.Commit(ctx, journal.System, func(tx *store.Tx) error {
			n, err := relist(tx)
			more = n > 0
			if !more {
				// A verifier takes a list with an earlier date only if it has a higher version.
				tx.Head.ListVersion++
				tx.Head.ListUpdatedAt = tx.Now
				tx.Append(journal.System.Event(journal.EventListMended, strconv.FormatInt(tx.Head.ListVersion, 10), ""))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	l.lists.lastIssued.Store(0)
	l.Clock.WasAhead("the revocation list is mended", date)
	return nil
}
