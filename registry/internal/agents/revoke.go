package agents

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Revoke revokes an agent. Repeating it is harmless.
func Revoke(tx *store.Tx, actor journal.Actor, id, reason string) error {
	if err := checkReach(actor, "target", id); err != nil {
		return err
	}
	a, err := lockAgent(tx, id)
	if err != nil {
		return cmp.Or(input.NoCredential("target", id), err)
	}
	_, err = revokeAgents(tx, actor, reason, a.ID)
	return err
}

// revokeAgents returns those that were not revoked before, with what store.Tx.RevokeAgents reads of them.
func revokeAgents(tx *store.Tx, actor journal.Actor, reason string, ids ...string) ([]*store.Agent, error) {
	revoked, err := tx.RevokeAgents(ids)
	if err != nil {
		return nil, err
	}
	entries := make([]store.Revocation, len(revoked))
	for i, a := range revoked {
		if entries[i], err = agentEntry(tx, actor, aip.RevokedAgents, a, reason); err != nil {
			return nil, err
		}
		tx.Append(actor.Event(journal.EventAgentRevoked, a.ID, reason))
	}
	tx.SaveRevocations(entries...)
	return revoked, nil
}

// RevokeMany revokes the agents that match a request's filters.
func (s *Service) RevokeMany(ctx context.Context, actor journal.Actor, req api.Revoke, reason string) (api.Revoked, error) {
	if req.Target+req.SessionID+req.TokenNonce+req.UserRef != "" || req.Filter() == (api.AgentFilter{}) {
		return api.Revoked{}, refusal.Invalidf("the type agents takes prefix, operator, registered_by, workload or rule, and no target")
	}
	// A manager's request is refused rather than narrowed, or it would pass for having revoked all that it names.
	ownWorkload := req.Workload != "" && checkReach(actor, "workload", req.Workload+"@") == nil
	if err := checkReach(actor, "a revocation in bulk needs a prefix, and that prefix", req.Prefix); err != nil && !ownWorkload {
		return api.Revoked{}, err
	}
	filter, err := s.resolve(ctx, req.Filter())
	if err != nil {
		return api.Revoked{}, err
	}
	return s.revokeMatching(ctx, actor, filter, req, reason)
}

// maxNamed bounds the ids in the answer to a revocation in bulk.
const maxNamed = 100

// revokeMatching works in batches, so other writes go on. It goes on if its caller leaves, since nobody
// would hear that it was half done. If it fails, it says how far it came, and a repeat does the rest.
func (s *Service) revokeMatching(ctx context.Context, actor journal.Actor, filter api.AgentFilter, req api.Revoke, reason string) (api.Revoked, error) {
	query := store.AgentQuery{Unrevoked: true, AgentFilter: filter}
	result := api.Revoked{Revoked: !req.DryRun, Type: req.Type, Target: cmp.Or(req.Prefix, req.Operator, req.RegisteredBy, filter.Workload, req.Rule),
		Version: s.View().Head.ListVersion, Matched: &api.Matched{DryRun: req.DryRun}}
	if req.DryRun {
		ids, err := s.Store.AgentIDs(ctx, query, maxNamed)
		if err != nil {
			return api.Revoked{}, err
		}
		result.AgentIDs = ids
		result.Count, err = s.Store.CountAgents(ctx, query)
		return result, err
	}
	ctx = context.WithoutCancel(ctx)
	for ids, err := range s.Store.EachAgentID(ctx, query, journal.MaxEntries) {
		var revoked []*store.Agent
		if err == nil {
			err = s.Commit(ctx, actor, func(tx *store.Tx) (err error) {
				revoked, err = revokeAgents(tx, actor, reason, ids...)
				result.Version = tx.Head.ListVersion
				return err
			})
		}
		if err != nil {
			return api.Revoked{}, halfDone(s.Log, result, err)
		}
		result.Count += int64(len(revoked))
		for _, a := range revoked[:min(len(revoked), maxNamed-len(result.AgentIDs))] {
			result.AgentIDs = append(result.AgentIDs, a.ID)
		}
	}
	result.RevokedAt = s.Clock.Seconds()
	result.Published = s.List.Published(ctx, result.Version)
	return result, nil
}

func halfDone(log *slog.Logger, sofar api.Revoked, err error) error {
	if sofar.Count == 0 {
		return err
	}
	log.Error("a revocation in bulk stopped part of the way: repeat it", "target", sofar.Target, "revoked", sofar.Count, "error", err)
	refused := *refusal.Explain(err)
	refused.Detail = fmt.Sprintf("only %d of the agents are known to be revoked, and a repeat does the rest: %s", sofar.Count, refused.Detail)
	return &refused
}
