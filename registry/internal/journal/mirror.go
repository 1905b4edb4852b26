package journal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

const (
	// PollInterval bounds how far a replica lags when it gets no hints.
	PollInterval = 100 * time.Millisecond
	// maxRecent bounds the changes kept for deltas. A poller further behind gets the full list.
	maxRecent = 1 << 16
)

var errRewound = fmt.Errorf("%w: it has lost writes that this replica saw; stop every replica and run `registry restore`", store.ErrUnavailable)

// Mirror is the part of the state that a replica keeps in memory: the keys and the revocation list.
type Mirror struct {
	Store   *store.Store
	Clock   *clock.Clock
	Log     *slog.Logger
	ListTTL time.Duration // the life of a signed revocation list

	current atomic.Pointer[View]
	known   atomic.Int64 // the highest list version heard of, loaded or not
	loading sync.Mutex

	mu          sync.RWMutex // guards the rest, and makes it agree with current
	revocations aip.Revocations
	recent      []store.Revocation // every change after floor, by version
	floor       int64
	memory      *memory // nil without a file
}

// A View is the mirror's summary at one moment. It never changes.
type View struct {
	Head        store.Head
	Keys        *keyring.Ring
	ConfirmedAt time.Time     // when the database last showed this state to be current
	CutOff      error         // why it cannot now
	ListTag     string        // the revocation list's ETag
	ListChanged chan struct{} // closed when ListTag is outdated

	lastSalt string // of the last event of Head
}

// View returns the current view.
func (m *Mirror) View() *View { return m.current.Load() }

// Known returns the highest version of the list that the replica has heard of, loaded or not.
func (m *Mirror) Known() int64 { return m.known.Load() }

// Revocations returns the entries. They change in place, and may be ahead of the view.
func (m *Mirror) Revocations() *aip.Revocations { return &m.revocations }

// Frozen calls read with the mirror held at one moment, so read must be quick. recent has every change after
// the version floor, in order, and may be kept: it is only ever appended to.
func (m *Mirror) Frozen(read func(v *View, floor int64, recent []store.Revocation)) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	read(m.View(), m.floor, m.recent)
}

// ErrClockJumped is the answer of a replica that cannot tell the time.
var ErrClockJumped = refusal.New(refusal.Unavailable, "clock_jumped", "this replica's clock has jumped, so it cannot tell what is valid: try another, or again shortly")

// Available returns why the replica can neither issue nor change anything, or nil.
func (m *Mirror) Available() error {
	if m.Clock.Jump() != 0 {
		return ErrClockJumped
	}
	return m.View().CutOff
}

// confirmed moves the view's time forward to asked. It goes back only with the clock.
func (v *View) confirmed(asked, now time.Time) {
	if asked.After(v.ConfirmedAt) || v.ConfirmedAt.After(now) {
		v.ConfirmedAt = clock.Earlier(asked, now)
	}
}

// publish makes next the current view. The caller holds mu.
func (m *Mirror) publish(next View) {
	window := next.ConfirmedAt.UnixNano() / int64(m.ListTTL/3)
	tag := fmt.Sprintf(`W/"%d.%s.%d"`, next.Head.ListVersion, next.Keys.Active(aip.PurposeRoot).Kid(), window)
	if tag != next.ListTag {
		if next.ListChanged != nil {
			defer close(next.ListChanged)
		}
		next.ListTag = tag
		next.ListChanged = make(chan struct{})
	}
	m.memory.note(&next)
	m.current.Store(&next)
}

// load reads what the mirror lacks. The start uses the same path as every later change.
func (m *Mirror) load(ctx context.Context) error {
	var held View
	if v := m.View(); v != nil {
		held = *v
	}
	asked := m.Clock.Now()
	var entries []store.Revocation
	changes, err := m.Store.ReadChanges(ctx, held.Head, func(some []store.Revocation) {
		if held.Keys == nil { // nobody reads the mirror yet, and a copy of the whole list would double the start's memory
			m.apply(some)
		} else {
			entries = append(entries, some...)
		}
	})
	if err != nil {
		return err
	}
	if err := m.checkSameHistory(&held, changes.Head, changes.Salts); err != nil {
		return err
	}
	keys := held.Keys
	if changes.Keys != nil {
		if keys, err = keyring.New(changes.Keys, changes.Head.KeysVersion, held.Keys); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.apply(entries)
	if v := m.View(); v == nil {
		m.floor = changes.Head.ListVersion
	} else {
		held = *v
		m.remember(entries)
	}
	held.Head = changes.Head
	held.lastSalt = changes.Salts.Now
	held.Keys = keys
	held.confirmed(asked, m.Clock.Now())
	m.publish(held)
	return nil
}

func (m *Mirror) apply(changes []store.Revocation) {
	for _, change := range changes {
		if change.Listed {
			m.revocations.Put(change.Revocation)
		} else {
			m.revocations.Remove(change.EntryID)
		}
	}
}

func (m *Mirror) remember(changes []store.Revocation) {
	m.recent = append(m.recent, changes...)
	if len(m.recent) > maxRecent {
		m.floor = m.recent[len(m.recent)-maxRecent/2].Version
		m.recent = append([]store.Revocation(nil), After(m.recent, m.floor)...)
	}
}

// After returns those of changes, which are in order, that came after a version.
func After(changes []store.Revocation, version int64) []store.Revocation {
	return changes[sort.Search(len(changes), func(i int) bool { return changes[i].Version > version }):]
}

// CatchUp brings the mirror at least as far as head.
func (m *Mirror) CatchUp(ctx context.Context, head store.Head) error {
	if !head.Beyond(m.View().Head) {
		return nil
	}
	for known := m.known.Load(); known < head.ListVersion; known = m.known.Load() {
		m.known.CompareAndSwap(known, head.ListVersion)
	}
	m.loading.Lock()
	defer m.loading.Unlock()
	if !head.Beyond(m.View().Head) {
		return nil
	}
	return m.load(ctx)
}

// Sync brings the mirror up to every change that was committed before the call.
func (m *Mirror) Sync(ctx context.Context) error {
	if err := m.Available(); err != nil {
		return err
	}
	head, err := m.Store.Head(ctx)
	if err != nil {
		return err
	}
	return m.CatchUp(ctx, head)
}

// checkNotRewound stops the replica for good if a head read after held lies before it, as
// after a failover to a lagging standby. To go on would give old version numbers new meanings.
func (m *Mirror) checkNotRewound(held, read store.Head) error {
	if held.Beyond(read) || held.Size > read.Size {
		return m.stopForGood()
	}
	return nil
}

// checkSameHistory also stops it if the database has lost writes, and then come as far again by others.
// An event that is only missing was deleted by hand, and the replica serves on so that an audit can name it.
func (m *Mirror) checkSameHistory(held *View, read store.Head, salts store.Salts) error {
	if held.lastSalt != "" && salts.Then != "" && held.lastSalt != salts.Then {
		return m.stopForGood()
	}
	return m.checkNotRewound(held.Head, read)
}

func (m *Mirror) stopForGood() error {
	m.amend(func(v *View) { v.CutOff = errRewound })
	return errRewound
}

func (m *Mirror) amend(change func(*View)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if next := *m.View(); !errors.Is(next.CutOff, errRewound) {
		change(&next)
		m.publish(next)
	}
}

// RetryStale runs attempt again, on current state, for as long as it loses a race.
func (m *Mirror) RetryStale(ctx context.Context, attempt func() error) error {
	for tries := 1; ; tries++ {
		err := attempt()
		if !errors.Is(err, refusal.ErrStale) || tries == 20 {
			return err
		}
		if err := m.Sync(ctx); err != nil {
			return err
		}
	}
}
