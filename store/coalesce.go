package store

import (
	"context"
	"sync"
)

const (
	maxCoalesced = 256
	maxWaiting   = 2048
)

// A coalescer answers all the calls that are waiting with one round trip. That trip starts
// after each of its calls did, so no call sees an older state than it would have alone.
type coalescer[In, Out any] struct {
	queue  chan *call[In, Out]
	closed <-chan struct{}
}

type call[In, Out any] struct {
	in   In
	out  Out
	err  error
	done chan struct{}
}

func coalesce[In, Out any](ctx context.Context, workers *sync.WaitGroup, run func(context.Context, []In) ([]Out, error)) *coalescer[In, Out] {
	c := &coalescer[In, Out]{make(chan *call[In, Out], maxWaiting), ctx.Done()}
	workers.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case first := <-c.queue:
				calls := []*call[In, Out]{first}
				for len(calls) < maxCoalesced && len(c.queue) > 0 {
					calls = append(calls, <-c.queue)
				}
				outs, err := run(ctx, column(calls, func(c *call[In, Out]) In { return c.in }))
				for i, call := range calls {
					if call.err = err; err == nil {
						call.out = outs[i]
					}
					close(call.done)
				}
			}
		}
	})
	return c
}

func (c *coalescer[In, Out]) do(ctx context.Context, in In) (none Out, err error) {
	call := &call[In, Out]{in: in, done: make(chan struct{})}
	select {
	case c.queue <- call:
	default:
		return none, ErrBusy
	}
	select {
	case <-call.done:
		return call.out, call.err
	case <-ctx.Done():
		return none, classify(ctx.Err())
	case <-c.closed:
		return none, ErrUnavailable
	}
}
