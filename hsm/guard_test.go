//go:build cgo

package hsm

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestGuardBoundsHungCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := guard{slots: make(chan struct{}, 4)}
		hung := make(chan struct{})
		var entered, undone, waited atomic.Int64
		burst := func(want error) {
			waited.Store(0)
			var callers sync.WaitGroup
			for range 64 {
				callers.Go(func() {
					start := time.Now()
					err := g.run(t.Context(), time.Second, func(context.Context) error {
						entered.Add(1)
						<-hung
						return nil
					}, func() { undone.Add(1) })
					if took := time.Since(start); !errors.Is(err, want) || took > time.Second {
						t.Errorf("got %v after %s, want %v", err, took, want)
					} else if took > 0 {
						waited.Add(1)
					}
				})
			}
			callers.Wait()
			synctest.Wait()
		}
		burst(ErrUnavailable)
		burst(ErrUnavailable)
		if entered.Load() != 4 || waited.Load() != 1 {
			t.Errorf("%d calls entered the module, and %d waited for it once stalled; want 4 and 1", entered.Load(), waited.Load())
		}
		close(hung)
		synctest.Wait()
		burst(nil)
		if undone.Load() != 4 {
			t.Errorf("%d calls were undone, want the 4 late ones", undone.Load())
		}
	})
}

func TestCallersDeadlineIsNotTheTokensFault(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := guard{slots: make(chan struct{}, 1)}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		err := g.run(ctx, time.Minute, func(context.Context) error {
			time.Sleep(time.Second)
			return nil
		}, nil)
		if !errors.Is(err, ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) || g.stalled.Load() {
			t.Errorf("got %v, with stalled = %t", err, g.stalled.Load())
		}
		time.Sleep(time.Second)
	})
}
