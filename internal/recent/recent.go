// Package recent remembers the results of costly checks, in bounded memory.
package recent

import (
	"crypto/sha256"
	"sync"
)

// A Key is the hash of all that was checked.
type Key = [sha256.Size]byte

// A Map holds two generations of values, and forgets the older when the newer is full.
// The zero value is empty. It is safe for concurrent use.
type Map[V any] struct {
	mu           sync.RWMutex
	newer, older map[Key]*V
	size         int // of newer
}

// Get returns a value, which every caller shares, or nil.
func (m *Map[V]) Get(key Key) *V {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if value := m.newer[key]; value != nil {
		return value
	}
	return m.older[key]
}

// Put adds a value of some size. The sizes in one generation add up to at most limit.
func (m *Map[V]) Put(key Key, value *V, size, limit int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.newer == nil || m.size+size > limit {
		m.older = m.newer
		m.newer = map[Key]*V{}
		m.size = 0
	}
	m.newer[key] = value
	m.size += size
}
