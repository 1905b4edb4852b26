package web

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

// admission bounds a class's requests at work. The rest are refused before they cost a signature.
//
// Go serves ready sockets in turn, so each of a revocation's trips to the database, and each refusal, waits
// behind all the work that was let in. From the first refusal on, the bound therefore shrinks while that wait
// is long, and grows back when it is not. A slow database leaves the processors idle, and so the bound whole.
type admission struct {
	lag func() time.Duration

	working, withheld atomic.Int64
	adapting          atomic.Bool
}

// enter reports whether a request may start. If so, it must leave.
func (a *admission) enter() bool {
	if a.working.Add(1) <= maxWorking-a.withheld.Load() {
		return true
	}
	if a.leave(); a.adapting.CompareAndSwap(false, true) {
		go a.adapt()
	}
	return false
}

func (a *admission) leave() { a.working.Add(-1) }

// adapt ends when the bound is whole again.
func (a *admission) adapt() {
	defer a.adapting.Store(false)
	for bound := int64(maxWorking); ; {
		if lag := a.lag(); lag > maxLag {
			bound = max(minWorking, bound*int64(maxLag)/int64(lag))
		} else {
			bound = min(maxWorking, bound+bound/8)
		}
		if a.withheld.Store(maxWorking - bound); bound == maxWorking {
			return
		}
	}
}

// socketLag waits a moment, and then measures how long a ready socket waits for its goroutine. A timer would not show that.
func socketLag() time.Duration {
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
