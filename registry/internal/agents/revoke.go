package agents

import (
	"cmp"
	"context"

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
func (s *Bulk) RevokeMany(ctx context.Context, actor journal.Actor, req api.Revoke, reason string) (api.Revoked, error) {
	if req.Target+req.SessionID+req.TokenNonce+req.UserRef != "" || req.Filter() == (api.AgentFilter{}) {
		return api.Revoked{}, refusal.Invalidf("the type agents takes prefix, operator, registered_by, workload, rule or another filter of agents, and no target")
	}
	query, err := s.bulkQuery(ctx, actor, "a revocation", req.Filter())
	if err != nil {
		return api.Revoked{}, err
	}
	return s.revokeMatching(ctx, actor, query, req, reason)
}

func (s *Bulk) revokeMatching(ctx context.Context, actor journal.Actor, query store.AgentQuery, req api.Revoke, reason string) (api.Revoked, error) {
	target := cmp.Or(req.Prefix, req.Operator, req.RegisteredBy, query.Workload, req.Rule, req.Search, req.Capability, req.SigningKey, string(req.Status))
	done, err := s.inBulk(ctx, actor, bulkChange{verb: "revoked", query: query, dryRun: req.DryRun, expect: req.Expect,
		change: func(tx *store.Tx, ids []string) ([]*store.Agent, error) {
			return revokeAgents(tx, actor, reason, ids...)
		}})
	if err != nil {
		return api.Revoked{}, err
	}
	result := api.Revoked{Revoked: !req.DryRun, Type: req.Type, Target: target, Version: done.version, Published: done.published, Matched: &done.Matched}
	if !req.DryRun {
		result.RevokedAt = s.Clock.Seconds()
	}
	return result, nil
}
