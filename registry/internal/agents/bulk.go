package agents

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"iter"
	"slices"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

const (
	// maxNamed bounds the ids in the answer to a change in bulk.
	maxNamed = 100
	// idsAtOnce is as many as one query reads well within its time.
	idsAtOnce = 200_000
)

// Bulk suspends or revokes all agents that a search finds.
type Bulk struct{ *Search }

// A bulkChange is one change to every agent that matches a query.
type bulkChange struct {
	verb   string // revoked or suspended
	query  store.AgentQuery
	dryRun bool
	expect string // a dry run's digest, or empty
	// change returns those of the agents that it changed.
	change func(tx *store.Tx, ids []string) ([]*store.Agent, error)
}

type bulkResult struct {
	api.Matched
	version   int64
	published bool
}

// bulkQuery refuses a manager's request rather than narrow it, or it would pass for having reached all that it names.
func (s *Bulk) bulkQuery(ctx context.Context, actor journal.Actor, what string, filter api.AgentFilter) (store.AgentQuery, error) {
	ownWorkload := filter.Workload != "" && checkReach(actor, "workload", filter.Workload+"@") == nil
	if err := checkReach(actor, what+" in bulk needs a prefix, and that prefix", filter.Prefix); err != nil && !ownWorkload {
		return store.AgentQuery{}, err
	}
	return s.query(ctx, filter)
}

// inBulk works in batches, so other writes go on. It goes on if its caller leaves, since nobody
// would hear that it was half done. If it fails, it says how far it came, and a repeat does the rest.
func (s *Bulk) inBulk(ctx context.Context, actor journal.Actor, b bulkChange) (bulkResult, error) {
	b.query.Unrevoked = true
	result := bulkResult{Matched: api.Matched{DryRun: b.dryRun}, version: s.View().Head.ListVersion}
	lasting := context.WithoutCancel(ctx)
	batches := s.Store.EachAgentID(lasting, b.query, journal.MaxEntries)
	if b.dryRun || b.expect != "" || b.query.NeedsLabels() { // a search of labels costs too much to repeat for each batch
		ids, digest, err := s.matching(ctx, b.query)
		switch {
		case err != nil:
			return result, err
		case b.expect != "" && b.expect != digest:
			return result, refusal.New(refusal.Conflict, "matches_changed",
				"the agents that match are not those of the preview, so this request changed none: preview again (%d match now)", len(ids))
		case b.dryRun:
			result.Count = int64(len(ids))
			result.AgentIDs = slices.Clone(ids[:min(len(ids), maxNamed)])
			result.Digest = digest
			return result, nil
		}
		batches = inBatches(ids) // and no agent that comes to match from here on
	}
	announced := false
	for ids, err := range batches {
		if len(ids) == journal.MaxEntries && !announced { // a server that ends meanwhile has no chance to say so
			announced = true
			s.Log.Warn("a change in bulk has begun: repeat it, unless a later line says that it is finished",
				"filter", b.query.AgentFilter, "to_be", b.verb)
		}
		var changed []*store.Agent
		if err == nil {
			err = s.Commit(lasting, actor, func(tx *store.Tx) (err error) {
				changed, err = b.change(tx, ids)
				result.version = tx.Head.ListVersion
				return err
			})
		}
		if err != nil {
			return result, s.halfDone(b, result.Count, err)
		}
		result.Count += int64(len(changed))
		for _, a := range changed[:min(len(changed), maxNamed-len(result.AgentIDs))] {
			result.AgentIDs = append(result.AgentIDs, a.ID)
		}
	}
	if announced {
		s.Log.Warn("a change in bulk has finished", "filter", b.query.AgentFilter, b.verb, result.Count)
	}
	result.published = s.List.Published(lasting, result.version)
	return result, nil
}

// matching returns the ids of all that match, and a digest of them.
func (s *Bulk) matching(ctx context.Context, query store.AgentQuery) (ids []string, digest string, err error) {
	hash := sha256.New()
	for some, err := range s.Store.EachAgentID(ctx, query, idsAtOnce) {
		if err != nil {
			return nil, "", err
		}
		ids = append(ids, some...)
		for _, id := range some {
			fmt.Fprintln(hash, id)
		}
	}
	return ids, hex.EncodeToString(hash.Sum(nil)), nil
}

func inBatches(ids []string) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		for batch := range slices.Chunk(ids, journal.MaxEntries) {
			if !yield(batch, nil) {
				return
			}
		}
	}
}

func (s *Bulk) halfDone(b bulkChange, count int64, err error) error {
	if count == 0 {
		return err
	}
	s.Log.Error("a change in bulk stopped part of the way: repeat it", "filter", b.query.AgentFilter, b.verb, count, "error", err)
	refused := *refusal.Explain(err)
	refused.Detail = fmt.Sprintf("only %d of the agents are known to be %s, and a repeat does the rest: %s", count, b.verb, refused.Detail)
	return &refused
}
