//go:build cgo

package hsm

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"
)

var errStalled = fmt.Errorf("%w: the token did not answer in time", ErrUnavailable)

// A guard puts deadlines on calls into a module, which cannot be interrupted. A call that hangs
// keeps its goroutine and its slot, so there are never more of them than slots.
type guard struct {
	slots   chan struct{}
	stalled atomic.Bool // a call is overdue, and none has ended since
	probing atomic.Bool // a call is finding out whether the stall is over
}

// run waits for call until the timeout. If call succeeds once nobody waits, undo (if any) follows it.
func (g *guard) run(parent context.Context, timeout time.Duration, call func(context.Context) error, undo func()) error {
	if err := parent.Err(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	if g.stalled.Load() {
		if !g.probing.CompareAndSwap(false, true) {
			return errStalled
		}
		defer g.probing.Store(false)
	}
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()

	select {
	case g.slots <- struct{}{}:
		result := make(chan error) // unbuffered: either the caller gets the result, or undo runs
		go func() {
			defer func() { <-g.slots }()
			// The caller may leave early, so the call watches its own time.
			overdue := time.AfterFunc(timeout, func() { g.stalled.Store(true) })
			err := call(ctx)
			overdue.Stop()
			if err == nil || ctx.Err() == nil {
				g.stalled.Store(false)
			}
			select {
			case result <- err:
			case <-ctx.Done():
				if err == nil && undo != nil {
					undo()
				}
			}
		}()
		select {
		case err := <-result:
			return err
		case <-ctx.Done():
		}
	case <-ctx.Done():
	}
	if err := parent.Err(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return errStalled
}
