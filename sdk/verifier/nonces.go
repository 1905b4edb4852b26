package verifier

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"
	"unique"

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
//
// It also fails for an owner that holds as many nonces as there is room left. So one agent can take half of it at most.
func NewMemoryNonces(capacity int) NonceStore { return &memoryNonces{capacity: capacity} }

// nonceOwner counts a workload's instances as one, since whoever can join once can join many times.
func nonceOwner(agentID, workload string) string {
	if workload != "" {
		return aip.WorkloadEntry(workload).ID
	}
	return agentID
}

// sweepLimit bounds the work of one call, so that none pays for a whole burst.
const sweepLimit = 64

type (
	nonceKey [16]byte

	spentNonce struct {
		key     nonceKey
		expires int64 // in Unix seconds, as are the store's other times
		owner   unique.Handle[string]
	}

	memoryNonces struct {
		capacity int

		mu        sync.Mutex
		spent     map[nonceKey]struct{}
		held      map[unique.Handle[string]]int // by owner
		queue     expiryQueue
		latest    int64 // the last expiry in queue
		forgotten int64 // the last expiry taken out of it
	}
)

func (m *memoryNonces) Spend(_ context.Context, nonce aip.Nonce, now time.Time) (bool, error) {
	sum := sha256.Sum256([]byte(nonce.ID))
	n := spentNonce{key: nonceKey(sum[:16]), expires: nonce.Expires.Add(time.Second - 1).Unix(), owner: unique.Make(nonce.Owner)}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep(now.Unix())
	// A caller that read the clock earlier may still take for live a nonce that is already forgotten.
	if _, used := m.spent[n.key]; used || n.expires <= m.forgotten {
		return false, nil
	}
	switch room, held := m.capacity-len(m.spent), m.held[n.owner]; {
	case room <= 0:
		return false, fmt.Errorf("the nonce store is full, with %d live nonces: give it more room, or use Redis", len(m.spent))
	case nonce.Owner != "" && held >= room:
		return false, fmt.Errorf("%s has used its share of the nonce store, with %d live nonces: slow it down, or give the store more room",
			nonce.Owner, held)
	}
	if m.spent == nil {
		m.spent = map[nonceKey]struct{}{}
		m.held = map[unique.Handle[string]]int{}
	}
	m.held[n.owner]++
	m.spent[n.key], m.latest = struct{}{}, max(m.latest, n.expires)
	heap.Push(&m.queue, n)
	return true, nil
}

func (m *memoryNonces) sweep(now int64) {
	if m.latest <= now { // a map never shrinks, so this is also what frees the memory of a burst
		m.spent, m.held, m.queue = nil, nil, nil
		m.forgotten = m.latest
	}
	for i := 0; i < sweepLimit && len(m.queue) > 0 && m.queue[0].expires <= now; i++ {
		n := heap.Pop(&m.queue).(spentNonce)
		delete(m.spent, n.key)
		m.held[n.owner]--
		if m.held[n.owner] == 0 {
			delete(m.held, n.owner)
		}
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
