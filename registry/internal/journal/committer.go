package journal

import (
	"context"
	"errors"
	"time"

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

// Queue says how soon a change is committed.
type Queue int

// Urgent is for admins, whom no other load may crowd out.
const (
	Urgent Queue = iota
	Normal
)

// A Job is one request's part in a batch: a change, or a Request for a Batcher.
type Job struct {
	Request any
	Err     error // the answer

	ctx     context.Context
	change  func(*store.Tx) error
	batcher Batcher
	head    store.Head
	done    chan struct{}
}

// A Batcher commits many requests of one kind with a few statements. A journal has one.
type Batcher interface {
	// TryAlone commits all of the jobs in a transaction of its own if that is easy, and otherwise none.
	TryAlone(ctx context.Context, held *View, jobs []*Job) (committed bool, err error)
	// Apply sets each Job's Err, and writes those that pass. After an error it is called again with fewer.
	Apply(tx *store.Tx, jobs []*Job) error
}

// CommitBatched is Commit for a request that b commits along with others.
func (s *Journal) CommitBatched(ctx context.Context, b Batcher, request any) error {
	return s.submit(Normal, &Job{ctx: ctx, batcher: b, Request: request})
}

// Commit runs change in the next batch, ahead of registrations. On nil it is durable.
// change must not sign, or a slow HSM would hold the lock that revocations need.
func (s *Journal) Commit(ctx context.Context, actor Actor, change func(*store.Tx) error) error {
	return s.CommitOn(ctx, Urgent, actor, change)
}

// CommitOn is Commit on either queue.
func (s *Journal) CommitOn(ctx context.Context, queue Queue, actor Actor, change func(*store.Tx) error) error {
	if IsManager(actor) { // one team must not crowd out an admin
		queue = Normal
	}
	return s.submit(queue, &Job{ctx: ctx, change: func(tx *store.Tx) error {
		if actor.Credential != nil { // it may have been revoked since it was presented
			credential, err := tx.Credential(actor.Credential.ID)
			if err != nil {
				return err
			}
			if err := CheckCredential(credential, tx.Now); err != nil {
				return err
			}
		}
		return change(tx)
	}})
}

// WhileDue commits change, as background work, until due finds none left. Asking first spares an idle replica the lock.
func (s *Journal) WhileDue(ctx context.Context, due func(now time.Time) (bool, error), change func(*store.Tx) error) error {
	for {
		if more, err := due(s.Clock.Now()); err != nil || !more {
			return err
		}
		if err := s.CommitOn(ctx, Normal, System, change); err != nil {
			return err
		}
	}
}

func (s *Journal) submit(queue Queue, j *Job) error {
	if err := s.Available(); err != nil {
		return err
	}
	j.done = make(chan struct{})
	// With nobody to share a batch, waking the committer and being woken by it would only add to the wait.
	if s.Queued() == 0 && s.committing.TryLock() {
		s.commitBatch([]*Job{j})
	} else if err := s.enqueue(queue, j); err != nil {
		return err
	}
	if j.Err == nil {
		// The change stands even if this fails: the replica then serves no list until it has caught up.
		_ = s.CatchUp(context.WithoutCancel(j.ctx), j.head)
	}
	return j.Err
}

// enqueue waits until the committer has dealt with j.
func (s *Journal) enqueue(queue Queue, j *Job) error {
	select {
	case s.queues[queue] <- j:
	default:
		return store.ErrBusy
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
	select {
	case <-j.done:
		return nil
	case <-s.background.Done():
		return store.ErrUnavailable
	}
}

// runCommitter takes what is waiting, without a timer, so the lock and the fsync are paid once a batch.
func (s *Journal) runCommitter() {
	for {
		select {
		case <-s.wake:
		case <-s.background.Done():
			return
		}
		for s.Queued() > 0 {
			s.committing.Lock()
			s.commitBatch(s.nextBatch())
		}
	}
}

// Queued counts the jobs that wait.
func (s *Journal) Queued() int { return len(s.queues[Urgent]) + len(s.queues[Normal]) }

// Busy reports whether the Normal queue is full.
func (s *Journal) Busy() bool { return len(s.queues[Normal]) == queueSize }

func (s *Journal) nextBatch() (batch []*Job) {
	// Clients that wait for their answers form two groups, one being signed while the other commits.
	// Evening the two out keeps both this process and the database at work.
	changes, limit := 0, min(maxBatch, max(minSplit, (s.lastBatch+s.Queued()+1)/2))
	for _, queue := range s.queues {
		for len(queue) > 0 && len(batch) < limit && changes < maxChanges {
			j := <-queue
			batch = append(batch, j)
			if j.change != nil {
				changes++
			}
		}
	}
	return batch
}

// commitBatch answers each job, and releases s.committing. No one caller's context may end a transaction.
func (s *Journal) commitBatch(batch []*Job) {
	defer s.committing.Unlock()
	s.lastBatch = len(batch)
	s.BatchSize.Observe(float64(len(batch)))
	head, err := s.transact(s.background, batch)
	for _, j := range batch {
		j.head = head
		if err != nil {
			j.Err = err
		}
		close(j.done)
	}
}

func (s *Journal) transact(ctx context.Context, batch []*Job) (store.Head, error) {
	held := s.View()
	if held.CutOff != nil {
		return store.Head{}, held.CutOff
	}
	var changes, batched []*Job
	for _, j := range batch {
		j.Err = j.ctx.Err()
		switch {
		case j.Err != nil: // the caller has left
		case j.change == nil:
			batched = append(batched, j)
		default:
			changes = append(changes, j)
		}
	}
	if len(changes) == 0 && len(batched) > 0 {
		if added, err := batched[0].batcher.TryAlone(ctx, held, batched); added || errors.Is(err, store.ErrUnavailable) {
			return held.Head, err
		}
	}
	return s.Store.Update(ctx, s.Clock.Now(), func(tx *store.Tx) (err error) {
		if err := s.checkNotRewound(held.Head, tx.Head); err != nil {
			return err
		}
		for _, j := range changes {
			if j.Err, err = tx.Try(j.change); err != nil {
				return err
			}
		}
		return applyApart(tx, batched)
	})
}

// applyApart keeps a request whose row the database refuses from undoing the rest of the transaction.
func applyApart(tx *store.Tx, jobs []*Job) error {
	if len(jobs) == 0 {
		return nil
	}
	refused, err := tx.Try(func(tx *store.Tx) error { return jobs[0].batcher.Apply(tx, jobs) })
	if refused == nil || err != nil {
		return err
	}
	if len(jobs) == 1 {
		jobs[0].Err = refused
		return nil
	}
	if err := applyApart(tx, jobs[:len(jobs)/2]); err != nil {
		return err
	}
	return applyApart(tx, jobs[len(jobs)/2:])
}
