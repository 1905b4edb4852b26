package registry

import (
	"cmp"
	"context"
	"sync"
	"time"
)

// A chore is one kind of background work. Every replica does all of it, and each chore is safe to
// run twice at once or to lose halfway, so recovery after a crash is just its next round.
type chore struct {
	name  string
	every time.Duration
	run   func(context.Context) error

	running sync.Mutex // a chore may keep notes between its rounds
}

func (r *Registry) listChores() []*chore {
	return []*chore{
		// First, since a new log has no checkpoint before it.
		{name: "extend the log", every: 250 * time.Millisecond, run: r.growTree},
		{name: "check the signer", every: time.Second, run: r.probeSigners},
		{name: "rotate and retire keys", every: 250 * time.Millisecond, run: r.advanceKeys},
		{name: "destroy ended keys", every: 2 * time.Second, run: r.destroyDoomed},
		{name: "sign AIDs again", every: 100 * time.Millisecond, run: r.resigner()},
		{name: "retire agents' old keys", every: 500 * time.Millisecond, run: r.retireOldKeys},
		{name: "tend the revocation list", every: 500 * time.Millisecond, run: r.tendList},
		{name: "sign the full list", every: time.Second, run: r.listKeeper()},
		{name: "sweep nonces", every: 10 * time.Second, run: r.sweep},
		{name: "free abandoned locks", every: 2 * time.Second, run: r.store.FreeAbandonedLocks},
	}
}

func (c *chore) round(ctx context.Context) error {
	c.running.Lock()
	defer c.running.Unlock()
	return c.run(ctx)
}

func (r *Registry) startChores(ctx context.Context) {
	for i, chore := range r.chores {
		r.metrics.choreErrors.WithLabelValues(chore.name) // from zero, or the first failure shows no increase
		r.workers.Go(func() {
			// All at once they would each open a connection, and PostgreSQL starts a process for each.
			pause(ctx, time.Duration(i)*30*time.Millisecond)
			for failures := 0; ; {
				if r.available() == nil {
					failures = r.report(ctx, chore.name, failures, chore.round(ctx))
				}
				if !pause(ctx, chore.every+time.Duration(min(failures, 10))*100*time.Millisecond) {
					return
				}
			}
		})
	}
}

// RunChores does one round of all background work now. It is for a program that moves Config.Now, and would not wait.
func (r *Registry) RunChores(ctx context.Context) error {
	r.clock.Watch()
	err := cmp.Or(r.confirm(ctx), r.available())
	for _, chore := range r.chores {
		if err == nil {
			err = chore.round(ctx)
		}
	}
	return err
}

// report logs the first failure of a run of them, and the recovery. It returns the run's length.
func (r *Registry) report(ctx context.Context, chore string, failures int, err error) int {
	switch {
	case ctx.Err() != nil:
	case err != nil:
		r.metrics.choreErrors.WithLabelValues(chore).Inc()
		if failures == 0 {
			r.config.Log.Error("background work failed, and will be tried again", "work", chore, "error", err)
		}
		return failures + 1
	case failures > 0:
		r.config.Log.Info("background work recovered", "work", chore)
	}
	return 0
}

func (r *Registry) sweep(ctx context.Context) (err error) {
	// The margin is for a replica whose clock is behind, and would still accept what a nonce guards.
	for more := true; more && err == nil; {
		more, err = r.store.Sweep(ctx, r.clock.Now().Add(-5*time.Minute))
	}
	return err
}
