// Package revocations owns the revocation list: how long each entry is needed, its upkeep, and the signed documents.
// What an entry means for an agent or a delegation is for their rooms to say.
package revocations

import (
	"context"
	"errors"
	"io"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/served"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

// List serves and tends the revocation list.
type List struct {
	*journal.Journal
	Signing *signing.Service

	lists        listCache
	memo         aip.Memo
	tokenHorizon atomic.Int64 // one that this replica has noted, in Unix seconds
}

// FullList is the since that asks for the whole revocation list.
const FullList int64 = -1

// A signedList is a full list or a delta, with its dates.
type signedList struct {
	*served.Document
	issued, expires time.Time
}

// listCache holds the signed lists of the newest version, by since.
type listCache struct {
	documents sync.Map
	// One list is built at a time, and a delta never waits for a full list.
	buildingFull, buildingDelta sync.Mutex

	lastIssued atomic.Int64 // the latest date of any list signed since the last mending, in Unix seconds
	mending    sync.Mutex
}

func (c *listCache) get(since int64) *signedList {
	document, _ := c.documents.Load(since)
	found, _ := document.(*signedList)
	return found
}

func (c *listCache) put(since int64, document *signedList) {
	c.documents.Store(since, document)
	for since, older := range c.documents.Range {
		if older.(*signedList).Version < document.Version {
			c.documents.CompareAndDelete(since, older)
		}
	}
}

// vouched returns the view if the replica can still speak for it: it lacks no change that the
// replica has heard of, and was confirmed within the life of a list.
func (l *List) vouched(ctx context.Context) (*journal.View, error) {
	if l.Clock.Jump() != 0 {
		return nil, journal.ErrClockJumped
	}
	if l.listIsAhead() && l.mendList(ctx) != nil {
		return nil, errListUnavailable
	}
	known := l.Known()
	v := l.View()
	if v.Head.ListVersion < known && v.CutOff == nil {
		_ = l.CatchUp(ctx, store.Head{ListVersion: known}) // waits for the load that is under way
		v = l.View()
	}
	if v.Head.ListVersion < known || (v.CutOff != nil && l.Clock.Now().Sub(v.ConfirmedAt) >= l.ListTTL) {
		return nil, errListUnavailable
	}
	return v, nil
}

var errListUnavailable = refusal.New(refusal.Unavailable, "list_unavailable", "this replica cannot confirm that its revocation list is current: try another, or again shortly")

// ListTag returns the revocation list's ETag, and a channel that closes when that changes.
func (l *List) ListTag(ctx context.Context) (string, <-chan struct{}, error) {
	v, err := l.vouched(ctx)
	if err != nil {
		return "", nil, err
	}
	return v.ListTag, v.ListChanged, nil
}

// RevocationList returns the signed changes after since, or the full list.
func (l *List) RevocationList(ctx context.Context, since int64) (*served.Document, error) {
	document, err := l.PackedRevocationList(ctx, since)
	if err != nil {
		return nil, err
	}
	return served.Unpack(document)
}

// PackedRevocationList is RevocationList for serving: a long list has no Body, and takes no memory for each reader.
func (l *List) PackedRevocationList(ctx context.Context, since int64) (*served.Document, error) {
	v, err := l.vouched(ctx)
	if err != nil {
		return nil, err
	}
	since = l.roundSince(since, v.Head.ListVersion)
	var document *signedList
	err = l.RetryStale(ctx, func() (err error) {
		document, err = l.currentList(ctx, v, since)
		return err
	})
	// With the signer down, a list from an earlier window serves, as long as it lacks nothing.
	for _, d := range []*signedList{document, l.lists.get(since), l.lists.get(FullList)} {
		now := l.Clock.Now()
		if d != nil && d.Version >= v.Head.ListVersion && now.Before(d.expires) && !clock.Ahead(d.issued, now) {
			return d.Document, nil
		}
	}
	if err == nil {
		err = errListUnavailable
	}
	return nil, err
}

// roundSince goes back by a power of two, so each version has few deltas to sign whatever strangers ask for.
func (l *List) roundSince(since, version int64) int64 {
	var floor int64
	l.Frozen(func(_ *journal.View, oldest int64, _ []store.Revocation) { floor = oldest })
	switch {
	case since < floor:
		return FullList
	case since >= version:
		return version
	default:
		return max(floor, version-1<<bits.Len64(uint64(version-since-1)))
	}
}

func (l *List) currentList(ctx context.Context, v *journal.View, since int64) (*signedList, error) {
	current := func() *signedList {
		if d := l.lists.get(since); d != nil && (d.Version > v.Head.ListVersion || d.ETag == l.View().ListTag) {
			return d
		}
		return nil
	}
	if d := current(); d != nil {
		return d, nil
	}
	building := &l.lists.buildingDelta
	if since == FullList {
		building = &l.lists.buildingFull
	}
	building.Lock()
	defer building.Unlock()
	if d := current(); d != nil {
		return d, nil
	}
	list, entries, at := l.snapshot(since)
	root := l.Signing.Signer(context.WithoutCancel(ctx), at.Keys, aip.PurposeRoot)
	packed, err := served.Pack(func(w io.Writer) error { return list.SignTo(w, entries, root) })
	if err != nil {
		return nil, err
	}
	packed.ETag = at.ListTag
	packed.Version = list.Version
	document := &signedList{Document: packed, issued: list.IssuedAt, expires: list.ExpiresAt}
	l.lists.lastIssued.Store(max(l.lists.lastIssued.Load(), list.IssuedAt.Unix()))
	l.lists.put(since, document)
	return document, nil
}

// snapshot returns the unsigned list, with its entries apart. It is dated from the last confirmation and not from now,
// so a replica that is cut off can never lengthen the life of what it knows.
func (l *List) snapshot(since int64) (_ *aip.List, entries aip.Snapshot, v *journal.View) {
	var full bool
	var changes []store.Revocation
	l.Frozen(func(at *journal.View, floor int64, recent []store.Revocation) {
		v = at
		changes = journal.After(recent, since)
		full = since < floor
		if full {
			entries = l.Revocations().Snapshot()
		}
	})
	issued := v.ConfirmedAt.Truncate(time.Second)
	list := &aip.List{Issuer: l.Identity.Issuer, Version: v.Head.ListVersion, LastUpdated: v.Head.ListUpdatedAt.Truncate(time.Second),
		IssuedAt: issued, ExpiresAt: issued.Add(l.ListTTL)}
	if full {
		return list, entries, v
	}
	var added aip.Revocations
	list.Since = &since
	list.Removed = &aip.Entries{}
	last := make(map[aip.EntryID]int, len(changes))
	for i, change := range changes {
		last[change.Fold()] = i
	}
	for i, change := range changes {
		switch {
		case last[change.Fold()] != i:
		case change.Listed:
			added.Put(change.Revocation)
		default:
			list.Removed.Add(change.Revocation)
		}
	}
	return list, added.Snapshot(), v
}

// Changes returns the unsigned changes after since, or the full list, if the replica can vouch for them.
func (l *List) Changes(ctx context.Context, since int64) (list *aip.List, entries aip.Snapshot, v *journal.View, err error) {
	if _, err = l.vouched(ctx); err == nil {
		list, entries, v = l.snapshot(since)
	}
	return list, entries, v, err
}

// Published reports whether a list with that version could be signed. Streams then find their delta ready.
func (l *List) Published(ctx context.Context, version int64) bool {
	document, err := l.PackedRevocationList(ctx, version-1)
	return err == nil && document.Version >= version
}

// Keeper returns the chore that keeps a full list signed, for a time without the signer.
// It waits for a lull, since a long list takes a while to build.
func (l *List) Keeper() func(context.Context) error {
	seen := l.View().Head.ListVersion
	return func(ctx context.Context) (err error) {
		version := l.View().Head.ListVersion
		if version == seen {
			_, err = l.PackedRevocationList(ctx, FullList)
		}
		seen = version
		if errors.Is(err, errListUnavailable) {
			return nil // the follower reports that
		}
		return err
	}
}

// Newest returns the newest view that the replica can get. Cut off, that is its last one, for the life of a list.
func (l *List) Newest(ctx context.Context) (*journal.View, error) {
	if err := l.Sync(ctx); err != nil && !errors.Is(err, store.ErrUnavailable) {
		return nil, err
	}
	return l.vouched(ctx)
}

// WithTrust runs check on the Newest state, which does not change meanwhile.
func (l *List) WithTrust(ctx context.Context, check func(aip.Trust) error) (err error) {
	if _, err := l.Newest(ctx); err != nil {
		return err
	}
	l.Frozen(func(v *journal.View, _ int64, _ []store.Revocation) {
		err = check(aip.Trust{Keys: v.Keys.Trusted, Revocations: l.Revocations(), Memo: &l.memo})
	})
	return err
}
