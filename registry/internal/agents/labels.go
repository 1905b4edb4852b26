package agents

import (
	"context"
	"time"

	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// A search by name or capability, and the list of workloads, read labels: a narrow copy of each AID, made after it was stored.

const (
	// labelPatience is how long a search works on labels that are behind, before it is refused.
	labelPatience = 5 * time.Second
	// rush is a number of events in one round, from which the background work leaves the processors to them.
	rush = 2000
)

// Labeller returns the background work that keeps labels current, so that a search seldom has to.
func (s *Search) Labeller() func(context.Context) error {
	var seen, labelled int64 // sizes of the journal
	return func(ctx context.Context) error {
		before := seen
		seen = s.View().Head.Size
		if seen == labelled || seen-before >= rush {
			return nil
		}
		behind, err := s.label(ctx, time.Now().Add(time.Second))
		if err == nil && behind == 0 {
			labelled = seen
		}
		return err
	}
}

// awaitLabels makes sure that a search finds every agent that was stored before it.
func (s *Search) awaitLabels(ctx context.Context) error {
	if err := s.Available(); err != nil {
		return err
	}
	behind, err := s.label(ctx, time.Now().Add(labelPatience))
	if err == nil && behind > 0 {
		return refusal.New(refusal.Unavailable, "search_behind",
			"the search is still taking in %d recent events: try again shortly, or filter by prefix, operator or registered_by alone", behind)
	}
	return err
}

// label takes in the events that the journal has now, and returns how many were left at the deadline.
func (s *Search) label(ctx context.Context, deadline time.Time) (behind int64, err error) {
	s.labelling.Lock() // or each waiting search would do the same work, on a connection of its own
	defer s.labelling.Unlock()
	done, size, err := s.Store.Labelled(ctx)
	for err == nil && done < size && time.Now().Before(deadline) {
		if err = s.Store.Label(ctx, done, min(done+journal.MaxEntries, size)); err == nil {
			done, _, err = s.Store.Labelled(ctx) // another replica may be further
		}
	}
	return max(size-done, 0), err
}
