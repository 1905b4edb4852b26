// Package journal owns a replica's link to the database: the committer, through which every change is made and recorded,
// and the mirror of the keys and the revocation list. Every other room stands on it.
package journal

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/store"
)

// MaxEntries bounds the entries or agents that one transaction changes.
const MaxEntries = 1000

// Journal commits changes, and is the Mirror of their result.
type Journal struct {
	*Mirror
	Identity  store.Identity // from Start on
	BatchSize prometheus.Histogram

	queues     [2]chan *Job  // by Queue
	wake       chan struct{} // tells the committer of a job in either
	committing sync.Mutex    // held for each transaction
	lastBatch  int           // its size, under that lock
	background context.Context
}

// New returns a journal that can be asked for its Store, Clock and Log alone, until Start.
func New(db *store.Store, now *clock.Clock, log *slog.Logger, listTTL time.Duration) *Journal {
	return &Journal{
		Mirror: &Mirror{Store: db, Clock: now, Log: log, ListTTL: listTTL},
		BatchSize: prometheus.NewHistogram(prometheus.HistogramOpts{Name: "agentroot_commit_batch_size",
			Help: "Requests in one transaction.", Buckets: prometheus.ExponentialBuckets(1, 2, 9)}),
		queues: [...]chan *Job{make(chan *Job, queueSize), make(chan *Job, queueSize)},
		wake:   make(chan struct{}, 1),
	}
}

// Start loads the state, and runs the committer among workers until background ends. An empty database gives store.ErrNotFound.
func (s *Journal) Start(ctx, background context.Context, workers *sync.WaitGroup) (err error) {
	if s.Identity, err = s.Store.Identity(ctx); err != nil {
		return err
	}
	if err := s.load(ctx); err != nil {
		return err
	}
	s.background = background
	workers.Go(s.runCommitter)
	return nil
}

// Spend uses up a nonce on every replica, and reports whether it was fresh.
func (s *Journal) Spend(ctx context.Context, spend store.Spend) (bool, error) {
	if err := s.Available(); err != nil {
		return false, err
	}
	return s.Store.Spend(ctx, spend)
}

// NewEntry returns a new entry. It leaves the list at neededUntil, or never if that is zero.
func NewEntry(tx *store.Tx, id aip.EntryID, reason string, neededUntil time.Time) store.Revocation {
	return store.Revocation{Listed: true, NeededUntil: neededUntil,
		Revocation: aip.Revocation{EntryID: id, RevokedAt: tx.Now.Truncate(time.Second), Reason: reason}}
}
