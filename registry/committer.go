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
	// Fewer than this are not worth a second transaction.
	minSplit = 24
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
	if err := r.available(); err != nil {
		return err
	}
	j.done = make(chan struct{})
	// With nobody to share a batch, waking the committer and being woken by it would only add to the wait.
	if r.queued() == 0 && r.committing.TryLock() {
		r.commitBatch([]*job{j})
	} else if err := r.enqueue(queue, j); err != nil {
		return err
	}
	if j.err == nil {
		// The change stands even if this fails: the replica then serves no list until it has caught up.
		_ = r.catchUp(context.WithoutCancel(j.ctx), j.head)
	}
	return j.err
}

// enqueue waits until the committer has dealt with j.
func (r *Registry) enqueue(queue chan *job, j *job) error {
	select {
	case queue <- j:
	default:
		return store.ErrBusy
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
	select {
	case <-j.done:
		return nil
	case <-r.background.Done():
		return store.ErrUnavailable
	}
}

// runCommitter takes what is waiting, without a timer, so the lock and the fsync are paid once a batch.
func (r *Registry) runCommitter() {
	for {
		select {
		case <-r.wake:
		case <-r.background.Done():
			return
		}
		for r.queued() > 0 {
			r.committing.Lock()
			r.commitBatch(r.nextBatch())
		}
	}
}

func (r *Registry) queued() int { return len(r.urgent) + len(r.normal) }

func (r *Registry) nextBatch() (batch []*job) {
	// Clients that wait for their answers form two groups, one being signed while the other commits.
	// Evening the two out keeps both this process and the database at work.
	changes, limit := 0, min(maxBatch, max(minSplit, (r.lastBatch+r.queued()+1)/2))
	for _, queue := range []chan *job{r.urgent, r.normal} {
		for len(queue) > 0 && len(batch) < limit && changes < maxChanges {
			j := <-queue
			if batch = append(batch, j); j.change != nil {
				changes++
			}
		}
	}
	return batch
}

// commitBatch answers each job, and releases r.committing. No one caller's context may end a transaction.
func (r *Registry) commitBatch(batch []*job) {
	defer r.committing.Unlock()
	r.lastBatch = len(batch)
	r.metrics.batchSize.Observe(float64(len(batch)))
	head, err := r.transact(r.background, batch)
	for _, j := range batch {
		if j.head = head; err != nil {
			j.err = err
		}
		close(j.done)
	}
}

func (r *Registry) transact(ctx context.Context, batch []*job) (store.Head, error) {
	held := r.view()
	if held.cutOff != nil {
		return store.Head{}, held.cutOff
	}
	var changes, registrations []*job
	for _, j := range batch {
		switch j.err = j.ctx.Err(); {
		case j.err != nil: // the caller has left
		case j.change == nil:
			registrations = append(registrations, j)
		default:
			changes = append(changes, j)
		}
	}
	if len(changes) == 0 && len(registrations) > 0 {
		if added, err := r.admitUnopposed(ctx, held, registrations); added || errors.Is(err, store.ErrUnavailable) {
			return held.head, err
		}
	}
	return r.store.Update(ctx, r.clock.Now(), func(tx *store.Tx) (err error) {
		if err := r.checkNotRewound(held.head, tx.Head); err != nil {
			return err
		}
		for _, j := range changes {
			if j.err, err = tx.Try(j.change); err != nil {
				return err
			}
		}
		return admitApart(tx, registrations)
	})
}
