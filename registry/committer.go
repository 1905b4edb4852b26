package registry

import (
	"context"
	"errors"

	"github.com/agentroot/agentroot/store"
)

const (
	queueSize = 1024
	// A batch is bounded so that a revocation never waits long for the one before it.
	maxBatch = 256
	// Each change takes a savepoint, and PostgreSQL slows down beyond 64 in a transaction.
	maxChanges = 32
)

// A job is one request's part in a batch: a change, or a registration.
type job struct {
	ctx          context.Context
	change       func(*store.Tx) error
	registration *registration

	err  error
	head store.Head
	done chan struct{}
}

// commit runs change in the next batch, ahead of registrations. On nil it is durable.
// change must not sign, or a slow HSM would hold the lock that revocations need.
func (r *Registry) commit(ctx context.Context, actor Actor, change func(*store.Tx) error) error {
	return r.commitOn(ctx, r.urgent, actor, change)
}

func (r *Registry) commitOn(ctx context.Context, queue chan *job, actor Actor, change func(*store.Tx) error) error {
	return r.submit(queue, &job{ctx: ctx, change: func(tx *store.Tx) error {
		if actor.Credential != nil { // it may have been revoked since it was presented
			credential, err := tx.Credential(actor.Credential.ID)
			if err != nil {
				return err
			}
			if err := usable(credential, tx.Now); err != nil {
				return err
			}
		}
		return change(tx)
	}})
}

func (r *Registry) submit(queue chan *job, j *job) error {
	if err := r.view().cutOff; err != nil {
		return err
	}
	j.done = make(chan struct{})
	select {
	case queue <- j:
	default:
		return store.ErrBusy
	}
	select {
	case <-j.done:
	case <-r.closed:
		return store.ErrUnavailable
	}
	if j.err == nil {
		// The change stands even if this fails: the replica then serves no list until it has caught up.
		_ = r.catchUp(context.WithoutCancel(j.ctx), j.head)
	}
	return j.err
}

// runCommitter takes whatever is waiting, without a timer, so the lock and the fsync are paid once a batch.
func (r *Registry) runCommitter(ctx context.Context) {
	for {
		var first *job
		select {
		case first = <-r.urgent:
		case first = <-r.normal:
		case <-ctx.Done():
			return
		}
		batch := r.fill(first)
		r.metrics.batchSize.Observe(float64(len(batch)))
		r.commitBatch(ctx, batch)
		for _, j := range batch {
			close(j.done)
		}
	}
}

func (r *Registry) fill(first *job) []*job {
	batch, changes := []*job{first}, 0
	for _, queue := range []chan *job{r.urgent, r.normal} {
		for len(queue) > 0 && len(batch) < maxBatch && changes < maxChanges {
			j := <-queue
			if batch = append(batch, j); j.change != nil {
				changes++
			}
		}
	}
	return batch
}

func (r *Registry) commitBatch(ctx context.Context, batch []*job) {
	held := r.view()
	head, err := store.Head{}, held.cutOff
	if err == nil {
		head, err = r.store.Update(ctx, r.config.Now(), func(tx *store.Tx) error {
			if err := r.checkNotRewound(held.head, tx.Head); err != nil {
				return err
			}
			return apply(tx, batch)
		})
	}
	if err != nil && !errors.Is(err, store.ErrUnavailable) && len(batch) > 1 {
		// The database refused someone's row, which must not fail the rest.
		// A change may have used up what it was prepared with, so its caller starts it afresh.
		for _, j := range batch {
			if j.err = errStale; j.change == nil {
				r.commitBatch(ctx, []*job{j})
			}
		}
		return
	}
	for _, j := range batch {
		if j.head = head; err != nil {
			j.err = err
		}
	}
}

func apply(tx *store.Tx, batch []*job) (err error) {
	var registrations []*job
	for _, j := range batch {
		switch j.err = j.ctx.Err(); {
		case j.err != nil: // the caller has left
		case j.change == nil:
			registrations = append(registrations, j)
		default:
			if j.err, err = tx.Try(j.change); err != nil {
				return err
			}
		}
	}
	if len(registrations) == len(batch) {
		return admit(tx, registrations) // spares the common batch its savepoint: if this fails, no change is lost
	}
	return admitApart(tx, registrations)
}

// admitApart keeps a registration whose row the database refuses from undoing the rest of the transaction.
func admitApart(tx *store.Tx, jobs []*job) error {
	if len(jobs) == 0 {
		return nil
	}
	refusal, err := tx.Try(func(tx *store.Tx) error { return admit(tx, jobs) })
	if refusal == nil || err != nil {
		return err
	}
	if len(jobs) == 1 {
		jobs[0].err = refusal
		return nil
	}
	if err := admitApart(tx, jobs[:len(jobs)/2]); err != nil {
		return err
	}
	return admitApart(tx, jobs[len(jobs)/2:])
}
