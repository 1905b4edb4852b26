package registry

import (
	"context"
	"errors"
	"math/bits"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/store"
)

// FullList is the since that asks for the whole revocation list.
const FullList int64 = -1

// listCache holds the signed lists of the newest version, by since.
type listCache struct {
	documents sync.Map
	// One list is built at a time, and a delta never waits for a full list.
	buildingFull, buildingDelta sync.Mutex

	lastIssued atomic.Int64 // the latest date of any list signed since the last mending, in Unix seconds
	mending    sync.Mutex
}

func (c *listCache) get(since int64) *Document {
	document, _ := c.documents.Load(since)
	found, _ := document.(*Document)
	return found
}

func (c *listCache) put(since int64, document *Document) {
	c.documents.Store(since, document)
	for since, older := range c.documents.Range {
		if older.(*Document).Version < document.Version {
			c.documents.CompareAndDelete(since, older)
		}
	}
}

// vouched returns the view if the replica can still speak for it: it lacks no change that the
// replica has heard of, and was confirmed within the life of a list.
func (r *Registry) vouched(ctx context.Context) (*view, error) {
	if r.clock.Jump() != 0 {
		return nil, errClockJumped
	}
	if r.listIsAhead() && r.mendList(ctx) != nil {
		return nil, errListUnavailable
	}
	known := r.mirror.known.Load()
	v := r.view()
	if v.head.ListVersion < known && v.cutOff == nil {
		_ = r.catchUp(ctx, store.Head{ListVersion: known}) // waits for the load that is under way
		v = r.view()
	}
	if v.head.ListVersion < known || (v.cutOff != nil && r.clock.Now().Sub(v.confirmedAt) >= r.config.RevocationsTTL) {
		return nil, errListUnavailable
	}
	return v, nil
}

var errListUnavailable = refuse(Unavailable, "list_unavailable", "this replica cannot confirm that its revocation list is current: try another, or again shortly")

// ListTag returns the revocation list's ETag, and a channel that closes when that changes.
func (r *Registry) ListTag(ctx context.Context) (string, <-chan struct{}, error) {
	v, err := r.vouched(ctx)
	if err != nil {
		return "", nil, err
	}
	return v.listTag, v.listChanged, nil
}

// RevocationList returns the signed changes after since, or the full list.
func (r *Registry) RevocationList(ctx context.Context, since int64) (*Document, error) {
	v, err := r.vouched(ctx)
	if err != nil {
		return nil, err
	}
	since = r.roundSince(since, v.head.ListVersion)
	var document *Document
	err = r.retryStale(ctx, func() (err error) {
		document, err = r.currentList(ctx, v, since)
		return err
	})
	// With the signer down, a list from an earlier window serves, as long as it lacks nothing.
	for _, d := range []*Document{document, r.lists.get(since), r.lists.get(FullList)} {
		now := r.clock.Now()
		if d != nil && d.Version >= v.head.ListVersion && now.Before(d.expires) && !clock.Ahead(d.issued, now) {
			return d, nil
		}
	}
	if err == nil {
		err = errListUnavailable
	}
	return nil, err
}

// roundSince goes back by a power of two, so each version has few deltas to sign whatever strangers ask for.
func (r *Registry) roundSince(since, version int64) int64 {
	r.mirror.mu.RLock()
	defer r.mirror.mu.RUnlock()
	switch {
	case since < r.mirror.floor:
		return FullList
	case since >= version:
		return version
	default:
		return max(r.mirror.floor, version-1<<bits.Len64(uint64(version-since-1)))
	}
}

func (r *Registry) currentList(ctx context.Context, v *view, since int64) (*Document, error) {
	current := func() *Document {
		if d := r.lists.get(since); d != nil && (d.Version > v.head.ListVersion || d.ETag == r.view().listTag) {
			return d
		}
		return nil
	}
	if d := current(); d != nil {
		return d, nil
	}
	building := &r.lists.buildingDelta
	if since == FullList {
		building = &r.lists.buildingFull
	}
	building.Lock()
	defer building.Unlock()
	if d := current(); d != nil {
		return d, nil
	}
	list, at := r.snapshot(since)
	body, err := list.Sign(r.signer(context.WithoutCancel(ctx), at.keys, aip.PurposeRoot))
	if err != nil {
		return nil, err
	}
	document := &Document{Body: body, ETag: at.listTag, Version: list.Version, issued: list.IssuedAt, expires: list.ExpiresAt}
	r.lists.lastIssued.Store(max(r.lists.lastIssued.Load(), list.IssuedAt.Unix()))
	r.lists.put(since, document)
	return document, nil
}

// snapshot returns the unsigned list. It is dated from the last confirmation and not from now,
// so a replica that is cut off can never lengthen the life of what it knows.
func (r *Registry) snapshot(since int64) (*aip.List, *view) {
	m := &r.mirror
	m.mu.RLock()
	v := r.view()
	issued := v.confirmedAt.Truncate(time.Second)
	list := &aip.List{Issuer: r.identity.Issuer, Version: v.head.ListVersion, LastUpdated: v.head.ListUpdatedAt.Truncate(time.Second),
		IssuedAt: issued, ExpiresAt: issued.Add(r.config.RevocationsTTL)}
	if since < m.floor {
		all := m.revocations.Clone()
		m.mu.RUnlock()
		for _, entry := range all.All() {
			list.Add(entry)
		}
		return list, v
	}
	changes := m.after(since) // appended to, and never changed
	m.mu.RUnlock()
	list.Since, list.Removed = &since, &aip.Entries{}
	last := make(map[aip.EntryID]int, len(changes))
	for i, change := range changes {
		last[change.Fold()] = i
	}
	for i, change := range changes {
		switch {
		case last[change.Fold()] != i:
		case change.Listed:
			list.Add(change.Revocation)
		default:
			list.Removed.Add(change.Revocation)
		}
	}
	return list, v
}

// published reports whether a list with that version could be signed. Streams then find their delta ready.
func (r *Registry) published(ctx context.Context, version int64) bool {
	document, err := r.RevocationList(ctx, version-1)
	return err == nil && document.Version >= version
}

// listKeeper returns the chore that keeps a full list signed, for a time without the signer.
// It waits for a lull, since a long list takes a while to build.
func (r *Registry) listKeeper() func(context.Context) error {
	seen := r.view().head.ListVersion
	return func(ctx context.Context) (err error) {
		version := r.view().head.ListVersion
		if version == seen {
			_, err = r.RevocationList(ctx, FullList)
		}
		if seen = version; errors.Is(err, errListUnavailable) {
			return nil // the follower reports that
		}
		return err
	}
}

// RecentRevocations pages through the list, newest first.
func (r *Registry) RecentRevocations(ctx context.Context, page api.Page) (entries []aip.Revocation, next string, err error) {
	version, id := int64(1<<63-1), ""
	if page.Cursor != "" {
		var number string
		number, id, _ = strings.Cut(page.Cursor, ".")
		if version, err = strconv.ParseInt(number, 10, 64); err != nil {
			return nil, "", errCursor
		}
	}
	rows, err := r.store.RecentRevocations(ctx, version, id, page.Limit+1)
	rows, next = cut(rows, page, func(row store.Revocation) string { return strconv.FormatInt(row.Version, 10) + "." + row.Fold().ID })
	for _, row := range rows {
		entries = append(entries, row.Revocation)
	}
	return entries, next, err
}
