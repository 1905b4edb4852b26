// Package overload owns what keeps a replica answering when it is asked too much: the bounds on open connections
// and on requests at work, and a token bucket for each caller. It knows no route, and its user words each refusal.
package overload

import (
	"os"
	"sync/atomic"
	"time"
)

const (
	maxWorking = 1024
	minWorking = 16
	// maxLag is the wait for a processor above which a full replica takes on less.
	maxLag     = 10 * time.Millisecond
	lagSampled = 10 * time.Millisecond
)

// Admission bounds the requests at work. The rest are refused before they cost a signature.
//
// Go serves ready sockets in turn, so each of a revocation's trips to the database, and each refusal, waits
// behind all the work that was let in. From the first refusal on, the bound therefore shrinks while that wait
// is long, and grows back when it is not. A slow database leaves the processors idle, and so the bound whole.
type Admission struct {
	Lag func() time.Duration // SocketLag, except in tests

	working, withheld atomic.Int64
	adapting          atomic.Bool
}

// Enter reports whether a request may start. If so, it must call Leave.
func (a *Admission) Enter() bool {
	if a.working.Add(1) <= maxWorking-a.withheld.Load() {
		return true
	}
	a.Leave()
	if a.adapting.CompareAndSwap(false, true) {
		go a.adapt()
	}
	return false
}

// Leave ends a request that Enter let in.
func (a *Admission) Leave() { a.working.Add(-1) }

// adapt ends when the bound is whole again.
func (a *Admission) adapt() {
	defer a.adapting.Store(false)
	for bound := int64(maxWorking); ; {
		if lag := a.Lag(); lag > maxLag {
			bound = max(minWorking, bound*int64(maxLag)/int64(lag))
		} else {
			bound = min(maxWorking, bound+bound/8)
		}
		a.withheld.Store(maxWorking - bound)
		if bound == maxWorking {
			return
		}
	}
}

// SocketLag waits a moment, and then measures how long a ready socket waits for its goroutine. A timer would not show that.
func SocketLag() time.Duration {
	due := time.Now().Add(lagSampled)
	read, write, err := os.Pipe()
	if err != nil { // out of files, which says nothing of the processors
		time.Sleep(lagSampled)
		return 0
	}
	defer read.Close()
	time.AfterFunc(lagSampled, func() { write.Close() })
	_, _ = read.Read(make([]byte, 1)) // ends with the pipe
	return time.Since(due)
}
