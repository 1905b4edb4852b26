package registry

import (
	"context"
	"errors"
	"fmt"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/store"
)

const (
	// pollInterval bounds how far a replica lags when it gets no hints.
	pollInterval = 100 * time.Millisecond
	// maxRecent bounds the changes kept for deltas. A poller further behind gets the full list.
	maxRecent = 1 << 14
)

var errRewound = fmt.Errorf("%w: it has lost writes that this replica saw; stop every replica and run `registry restore`", store.ErrUnavailable)

// mirror is the part of the state that a replica keeps in memory: the keys and the revocation list.
type mirror struct {
	current atomic.Pointer[view]
	known   atomic.Int64 // the highest list version heard of, loaded or not
	loading sync.Mutex

	mu          sync.RWMutex // guards the rest, and makes it agree with current
	revocations aip.Revocations
	recent      []store.Revocation // every change after floor, by version
	floor       int64
}

// A view is the mirror's summary at one moment. It never changes.
type view struct {
	head        store.Head
	keys        *keyring
	confirmedAt time.Time     // when the database last showed this state to be current
	cutOff      error         // why it cannot now
	listTag     string        // the revocation list's ETag
	listChanged chan struct{} // closed when listTag is outdated
}

func (r *Registry) view() *view { return r.mirror.current.Load() }

var errClockJumped = refuse(Unavailable, "clock_jumped", "this replica's clock has jumped, so it cannot tell what is valid: try another, or again shortly")

// available returns why the replica can neither issue nor change anything, or nil.
func (r *Registry) available() error {
	if r.clock.Jump() != 0 {
		return errClockJumped
	}
	return r.view().cutOff
}

// confirmed moves the view's time forward to asked. It goes back only with the clock.
func (v *view) confirmed(asked, now time.Time) {
	if asked.After(v.confirmedAt) || v.confirmedAt.After(now) {
		v.confirmedAt = earlier(asked, now)
	}
}

// publish makes next the current view. The caller holds mirror.mu.
func (r *Registry) publish(next view) {
	window := next.confirmedAt.UnixNano() / int64(r.config.RevocationsTTL/3)
	tag := fmt.Sprintf(`W/"%d.%s.%d"`, next.head.ListVersion, next.keys.active(aip.PurposeRoot).Kid(), window)
	if tag != next.listTag {
		if next.listChanged != nil {
			defer close(next.listChanged)
		}
		next.listTag, next.listChanged = tag, make(chan struct{})
	}
	r.mirror.current.Store(&next)
}

// load reads what the mirror lacks. The start uses the same path as every later change.
func (r *Registry) load(ctx context.Context) error {
	var held view
	if v := r.view(); v != nil {
		held = *v
	}
	asked := r.clock.Now()
	changes, err := r.store.ChangesSince(ctx, held.head)
	if err != nil {
		return err
	}
	if err := r.checkNotRewound(held.head, changes.Head); err != nil {
		return err
	}
	keys := held.keys
	if changes.Keys != nil {
		if keys, err = newKeyring(changes.Keys, changes.Head.KeysVersion, held.keys); err != nil {
			return err
		}
	}
	m := &r.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, change := range changes.Revocations {
		if change.Listed {
			m.revocations.Put(change.Revocation)
		} else {
			m.revocations.Remove(change.EntryID)
		}
	}
	if v := r.view(); v == nil {
		m.floor = changes.Head.ListVersion
	} else {
		held = *v
		m.remember(changes.Revocations)
	}
	held.head = changes.Head
	held.keys = keys
	held.confirmed(asked, r.clock.Now())
	r.publish(held)
	return nil
}

func (m *mirror) remember(changes []store.Revocation) {
	if m.recent = append(m.recent, changes...); len(m.recent) > maxRecent {
		m.floor = m.recent[len(m.recent)-maxRecent/2].Version
		m.recent = append([]store.Revocation(nil), m.after(m.floor)...)
	}
}

func (m *mirror) after(version int64) []store.Revocation {
	return m.recent[sort.Search(len(m.recent), func(i int) bool { return m.recent[i].Version > version }):]
}

// catchUp brings the mirror at least as far as head.
func (r *Registry) catchUp(ctx context.Context, head store.Head) error {
	if !head.Beyond(r.view().head) {
		return nil
	}
	for known := r.mirror.known.Load(); known < head.ListVersion; known = r.mirror.known.Load() {
		r.mirror.known.CompareAndSwap(known, head.ListVersion)
	}
	r.mirror.loading.Lock()
	defer r.mirror.loading.Unlock()
	if !head.Beyond(r.view().head) {
		return nil
	}
	return r.load(ctx)
}

// sync brings the mirror up to every change that was committed before the call.
func (r *Registry) sync(ctx context.Context) error {
	if err := r.available(); err != nil {
		return err
	}
	head, err := r.store.Head(ctx)
	if err != nil {
		return err
	}
	return r.catchUp(ctx, head)
}

// checkNotRewound stops the replica for good if a head read after held lies before it, as
// after a failover to a lagging standby. To go on would give old version numbers new meanings.
func (r *Registry) checkNotRewound(held, read store.Head) error {
	if !held.Beyond(read) && held.Size <= read.Size {
		return nil
	}
	r.amend(func(v *view) { v.cutOff = errRewound })
	return errRewound
}

func (r *Registry) amend(change func(*view)) {
	r.mirror.mu.Lock()
	defer r.mirror.mu.Unlock()
	if next := *r.view(); !errors.Is(next.cutOff, errRewound) {
		change(&next)
		r.publish(next)
	}
}

// follow keeps the mirror current: notifications are a hint, and polling is the guarantee.
func (r *Registry) follow(ctx context.Context) {
	hints := make(chan struct{}, 1)
	var hangUp atomic.Pointer[context.CancelFunc]
	r.workers.Go(func() {
		for ctx.Err() == nil {
			listening, cancel := context.WithCancel(ctx)
			hangUp.Store(&cancel)
			_ = r.store.Listen(listening, func() { // polling covers for a listener that fails
				select {
				case hints <- struct{}{}:
				default:
				}
			})
			cancel()
			pause(ctx, time.Second)
		}
	})
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for reported := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-hints:
		case <-ticker.C:
		}
		r.clock.Watch()
		err := r.confirm(ctx)
		if err != nil && !errors.Is(err, store.ErrBusy) && !errors.Is(err, errRewound) {
			r.store.Reconnect() // one broken connection is no outage, and the others are likely broken too
			if cancel := hangUp.Load(); cancel != nil {
				(*cancel)() // or it would listen to a demoted server for good
			}
			err = r.confirm(ctx)
		}
		switch {
		case ctx.Err() != nil, errors.Is(err, store.ErrBusy):
		case err != nil:
			r.amend(func(v *view) { v.cutOff = fmt.Errorf("%w: %w", store.ErrUnavailable, err) })
			if !reported {
				r.config.Log.Error("cut off from the database", "error", err)
			}
			reported = true
		case reported:
			r.config.Log.Info("the database is back")
			reported = false
		}
	}
}

func (r *Registry) confirm(ctx context.Context) error {
	held, asked := r.view(), r.clock.Now()
	if errors.Is(held.cutOff, errRewound) {
		return errRewound
	}
	head, err := r.store.Head(ctx)
	if err != nil {
		return err
	}
	if err := r.checkNotRewound(held.head, head); err != nil {
		return err
	}
	if err := r.catchUp(ctx, head); err != nil {
		return err
	}
	r.amend(func(v *view) {
		v.head.Size = max(v.head.Size, head.Size)
		v.cutOff = nil
		v.confirmed(asked, r.clock.Now())
	})
	return nil
}
