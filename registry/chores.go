package registry

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/registry/internal/transparency"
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
		{name: "extend the log", every: 250 * time.Millisecond, run: r.log.Grow},
		{name: "check the signer", every: time.Second, run: r.signing.Probe},
		{name: "rotate and retire keys", every: 250 * time.Millisecond, run: r.signing.Advance},
		{name: "destroy ended keys", every: 2 * time.Second, run: r.signing.DestroyDoomed},
		{name: "sign AIDs again", every: 100 * time.Millisecond, run: r.agents.Resigner()},
		{name: "retire agents' old keys", every: 500 * time.Millisecond, run: r.agents.RetireOldKeys},
		{name: "end expired instances", every: time.Second, run: r.agents.EndInstances},
		{name: "label agents for searches", every: time.Second, run: r.search.Labeller()},
		{name: "forget issuers", every: 30 * time.Second, run: r.agents.Trust.ForgetIssuers},
		{name: "tend the revocation list", every: 500 * time.Millisecond, run: r.list.Tend},
		{name: "sign the full list", every: time.Second, run: r.list.Keeper()},
		{name: "write to the database", every: 500 * time.Millisecond, run: r.journal.Store.ProbeWrites},
		{name: "remember the highest version", every: time.Second, run: r.journal.SaveMemory},
		{name: "sweep nonces", every: 10 * time.Second, run: r.sweep},
		{name: "tend the records of certificates", every: time.Second, run: r.ca.TendRecords},
		{name: "forget expired credentials", every: time.Minute, run: r.access.ForgetExpired},
		{name: "free abandoned locks", every: 2 * time.Second, run: r.journal.Store.FreeAbandonedLocks},
		{name: "ask the witnesses", every: transparency.WitnessPace, run: r.log.Cosign},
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
			timing.Pause(ctx, time.Duration(i)*30*time.Millisecond)
			for failures := 0; ; {
				if r.journal.Available() == nil {
					failures = r.report(ctx, chore.name, failures, chore.round(ctx))
				}
				if !timing.Pause(ctx, chore.every+time.Duration(min(failures, 10))*100*time.Millisecond) {
					return
				}
			}
		})
	}
}

// RunChores does one round of all background work now. It is for a program that moves Config.Now, and would not wait.
func (r *Registry) RunChores(ctx context.Context) error {
	r.journal.Clock.Watch(ctx)
	err := cmp.Or(r.journal.Confirm(ctx), r.journal.Available())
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
		more, err = r.journal.Store.Sweep(ctx, r.journal.Clock.Now().Add(-5*time.Minute))
	}
	return err
}
