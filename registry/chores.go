package registry

import (
	"context"
	"time"
)

// startChores starts the background work. Every replica does all of it, and each chore is safe to
// run twice at once or to lose halfway, so recovery after a crash is just its next round.
func (r *Registry) startChores(ctx context.Context) {
	for i, chore := range []struct {
		name  string
		every time.Duration
		run   func(context.Context) error
	}{
		{"extend the log", 250 * time.Millisecond, r.growTree}, // first, since a new log has no checkpoint before it
		{"check the signer", time.Second, r.probeSigners},
		{"rotate and retire keys", 250 * time.Millisecond, r.advanceKeys},
		{"destroy ended keys", 2 * time.Second, r.destroyDoomed},
		{"sign AIDs again", 100 * time.Millisecond, r.resigner()},
		{"tend the revocation list", 500 * time.Millisecond, r.tendList},
		{"sign the full list", time.Second, r.listKeeper()},
		{"sweep nonces", 10 * time.Second, r.sweep},
		{"free abandoned locks", 2 * time.Second, r.store.FreeAbandonedLocks},
	} {
		r.metrics.choreErrors.WithLabelValues(chore.name) // from zero, or the first failure shows no increase
		r.workers.Go(func() {
			// All at once they would each open a connection, and PostgreSQL starts a process for each.
			pause(ctx, time.Duration(i)*30*time.Millisecond)
			for failures := 0; ; {
				if r.view().cutOff == nil {
					failures = r.report(ctx, chore.name, failures, chore.run(ctx))
				}
				if !pause(ctx, chore.every+time.Duration(min(failures, 10))*100*time.Millisecond) {
					return
				}
			}
		})
	}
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
		more, err = r.store.Sweep(ctx, r.config.Now().Add(-5*time.Minute))
	}
	return err
}
