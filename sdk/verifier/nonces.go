package verifier

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

// NonceStore remembers used nonces.
type NonceStore interface {
	// Spend records nonce until it expires, and reports whether it was new. Of any number of concurrent calls
	// with one ID, at most one gets true. A store that cannot keep this promise returns an error.
	Spend(ctx context.Context, nonce aip.Nonce, now time.Time) (fresh bool, err error)
}

// NewMemoryNonces returns a store for one process, which holds up to capacity live nonces. When it is full it
// fails, and forgets none. It grows with use, and does nothing between calls.
func NewMemoryNonces(capacity int) NonceStore { return &memoryNonces{capacity: capacity} }

// sweepLimit bounds the work of one call, so that none pays for a whole burst.
const sweepLimit = 64

type (
	nonceKey [16]byte

	spentNonce struct {
		key     nonceKey
		expires int64 // in Unix seconds, as are the store's other times
	}

	memoryNonces struct {
		capacity int

		mu        sync.Mutex
		spent     map[nonceKey]struct{}
		queue     expiryQueue
		latest    int64 // the last expiry in queue
		forgotten int64 // the last expiry taken out of it
	}
)

func (m *memoryNonces) Spend(_ context.Context, nonce aip.Nonce, now time.Time) (bool, error) {
	sum := sha256.Sum256([]byte(nonce.ID))
	n := spentNonce{nonceKey(sum[:16]), nonce.Expires.Add(time.Second - 1).Unix()}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep(now.Unix())
	// A caller that read the clock earlier may still take for live a nonce that is already forgotten.
	if _, used := m.spent[n.key]; used || n.expires <= m.forgotten {
		return false, nil
	}
	if len(m.spent) >= m.capacity {
		return false, fmt.Errorf("the nonce store is full, with %d live nonces: give it more room, or use Redis", len(m.spent))
	}
	if m.spent == nil {
		m.spent = map[nonceKey]struct{}{}
	}
	m.spent[n.key], m.latest = struct{}{}, max(m.latest, n.expires)
	heap.Push(&m.queue, n)
	return true, nil
}

func (m *memoryNonces) sweep(now int64) {
	if m.latest <= now { // a map never shrinks, so this is also what frees the memory of a burst
		m.spent, m.queue, m.forgotten = nil, nil, m.latest
	}
	for i := 0; i < sweepLimit && len(m.queue) > 0 && m.queue[0].expires <= now; i++ {
		n := heap.Pop(&m.queue).(spentNonce)
		delete(m.spent, n.key)
		m.forgotten = n.expires
	}
}

// expiryQueue is a heap with the first to expire on top.
type expiryQueue []spentNonce

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].expires < q[j].expires }
func (q expiryQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *expiryQueue) Push(n any)        { *q = append(*q, n.(spentNonce)) }

func (q *expiryQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
