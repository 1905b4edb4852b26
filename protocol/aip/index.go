package aip

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Revocations is a revocation list indexed for look-up. The zero value is empty, and so is nil to a reader.
// It is safe for concurrent use: a check sees all of a delta, or none of it.
type Revocations struct {
	mu      sync.RWMutex
	entries index
	recent  map[detail]*detail // those that the next entries may share
}

// An index holds little more for each entry than its id, since every verifier holds them all.
type index map[ListName]map[string]*detail

// A detail is the rest of an entry. The entries of a revocation in bulk share one.
type detail struct {
	revokedAt     time.Time
	reason        string
	belowRevision int64
	userRef       string
	// The id is its key with start in place of the first cut bytes. So Bot-1 and Bot-2 can share a detail.
	start string
	cut   int
}

func (id EntryID) key() string {
	if id.UserRef != "" {
		return id.ID + "\x00" + id.UserRef
	}
	return id.Fold().ID
}

func (d *detail) entry(list ListName, key string) Revocation {
	id := EntryID{List: list, ID: d.start + key[d.cut:], UserRef: d.userRef}
	if d.userRef != "" {
		id.ID = key[:len(key)-len(d.userRef)-1]
	}
	return Revocation{EntryID: id, RevokedAt: d.revokedAt, Reason: d.reason, BelowRevision: d.belowRevision}
}

func (x index) find(id EntryID) (Revocation, bool) {
	if entries := x[id.List]; len(entries) > 0 {
		key := id.key()
		if d := entries[key]; d != nil {
			return d.entry(id.List, key), true
		}
	}
	return Revocation{}, false
}

func (x index) all(yield func(Revocation) bool) {
	for list, entries := range x {
		for key, d := range entries {
			if !yield(d.entry(list, key)) {
				return
			}
		}
	}
}

// read calls f with the entries, which do not change meanwhile.
func read[T any](s *Revocations, f func(index) T) T {
	if s == nil {
		return f(nil)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return f(s.entries)
}

// Put adds or replaces an entry.
func (s *Revocations) Put(r Revocation) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(r)
}

func (s *Revocations) put(r Revocation) {
	if s.entries == nil {
		s.entries = index{}
	}
	if s.entries[r.List] == nil {
		s.entries[r.List] = map[string]*detail{}
	}
	key, d := r.key(), detail{revokedAt: r.RevokedAt, reason: r.Reason, belowRevision: r.BelowRevision, userRef: r.UserRef}
	if r.UserRef == "" && key != r.ID {
		d.start = r.ID
		d.cut = len(key)
		for d.cut > 0 && strings.HasSuffix(d.start, key[d.cut-1:d.cut]) {
			d.start = d.start[:len(d.start)-1]
			d.cut--
		}
	}
	s.entries[r.List][key] = s.share(d)
}

func (s *Revocations) share(d detail) *detail {
	shared := s.recent[d]
	if shared == nil {
		if s.recent == nil || len(s.recent) == 4096 {
			s.recent = map[detail]*detail{}
		}
		shared = new(d)
		s.recent[d] = shared
	}
	return shared
}

// Remove takes an entry out.
func (s *Revocations) Remove(id EntryID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.entries[id.List], id.key())
}

// Apply makes the changes of a delta, or replaces everything with a full list.
// The caller has verified l, and asked l.AppliesTo.
func (s *Revocations) Apply(l *List) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.Since == nil {
		s.entries = nil
	}
	if l.Removed != nil {
		for r := range l.Removed.All() {
			delete(s.entries[r.List], r.key())
		}
	}
	for r := range l.All() {
		s.put(r)
	}
}

// Find looks an entry up.
func (s *Revocations) Find(id EntryID) (r Revocation, ok bool) {
	r = read(s, func(x index) Revocation {
		r, ok = x.find(id)
		return r
	})
	return r, ok
}

// Clone returns an independent copy.
func (s *Revocations) Clone() *Revocations {
	return &Revocations{entries: read(s, func(x index) index {
		clone := index{}
		for list, entries := range x {
			clone[list] = maps.Clone(entries)
		}
		return clone
	})}
}

// Len counts the entries.
func (s *Revocations) Len() int {
	return read(s, func(x index) (n int) {
		for _, entries := range x {
			n += len(entries)
		}
		return n
	})
}

// All returns a copy of the entries, oldest first. For a long list, Snapshot takes a quarter of the memory.
func (s *Revocations) All() []Revocation {
	all := read(s, func(x index) []Revocation { return slices.AppendSeq([]Revocation{}, x.all) })
	slices.SortFunc(all, func(a, b Revocation) int {
		if byTime := a.RevokedAt.Compare(b.RevokedAt); byTime != 0 {
			return byTime
		}
		return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.List, b.List), cmp.Compare(a.UserRef, b.UserRef))
	})
	return all
}

// A Snapshot is the entries of one moment. It is for one goroutine.
type Snapshot struct{ rows map[ListName][]row }

type row struct {
	key string
	*detail
}

// Snapshot is quick: it leaves the sorting to its reader.
func (s *Revocations) Snapshot() Snapshot {
	return read(s, func(x index) Snapshot {
		rows := map[ListName][]row{}
		for list, entries := range x {
			some := make([]row, 0, len(entries))
			for key, d := range entries {
				some = append(some, row{key: key, detail: d})
			}
			rows[list] = some
		}
		return Snapshot{rows: rows}
	})
}

// All yields the entries of each array in turn, oldest first.
func (s Snapshot) All() iter.Seq[Revocation] {
	return func(yield func(Revocation) bool) {
		for _, array := range arrays {
			for r := range s.of(array.name) {
				if !yield(r) {
					return
				}
			}
		}
	}
}

func (s Snapshot) of(list ListName) iter.Seq[Revocation] {
	return func(yield func(Revocation) bool) {
		rows := s.rows[list]
		slices.SortFunc(rows, func(a, b row) int {
			if byTime := a.revokedAt.Compare(b.revokedAt); byTime != 0 {
				return byTime
			}
			return strings.Compare(a.key, b.key)
		})
		for _, row := range rows {
			if !yield(row.entry(list, row.key)) {
				return
			}
		}
	}
}
