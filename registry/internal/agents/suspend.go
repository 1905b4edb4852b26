package agents

import (
	"cmp"
	"context"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// Suspend puts an agent on the revocation list until Reinstate. Repeating it is harmless.
func (s *Service) Suspend(ctx context.Context, actor journal.Actor, id, reason string) (api.Agent, error) {
	return s.hold(ctx, actor, id, reason, true)
}

// Reinstate ends a suspension. For an agent that a restore could not vouch for, the first call only vouches for it.
func (s *Service) Reinstate(ctx context.Context, actor journal.Actor, id, reason string) (api.Agent, error) {
	return s.hold(ctx, actor, id, reason, false)
}

func (s *Service) hold(ctx context.Context, actor journal.Actor, id, reason string, held bool) (api.Agent, error) {
	if err := cmp.Or(checkReach(actor, "the agent's id", id), input.Text("reason", reason, 256)); err != nil {
		return api.Agent{}, err
	}
	var a *store.Agent
	err := s.Commit(ctx, actor, func(tx *store.Tx) (err error) {
		if a, err = lockAgent(tx, id); err != nil {
			return err
		}
		if a.Status == api.AgentRevoked {
			return MayIssue(a, tx.Now)
		}
		if !held {
			if err := cmp.Or(s.checkManaged(actor, a), checkRuleManaged(tx, actor, a)); err != nil {
				return err
			}
		}
		switch {
		case !held && a.Unvouched:
			// This leaves a suspension as it is: the admin may have to set a key or correct the agent before it ends.
			a.Unvouched = false
			tx.Append(actor.Event(journal.EventAgentVouched, a.ID, reason))
			tx.SaveAgents(a)
			return nil
		case !held && a.Key().Status == aip.StatusRevoked && a.Rule() != "":
			return refusal.New(refusal.Conflict, "key_revoked", "the instance's key is revoked: start another, which joins with a new key")
		case !held && a.Key().Status == aip.StatusRevoked:
			return refusal.New(refusal.Conflict, "key_revoked", "the agent's key is revoked: give it a new one with `registryctl agents rotate-key`")
		}
		_, err = setHold(tx, actor, reason, held, a)
		return err
	})
	if err != nil {
		return api.Agent{}, err
	}
	return s.record(ctx, a)
}

// SuspendMany suspends the agents that match a request's filters.
func (s *Bulk) SuspendMany(ctx context.Context, actor journal.Actor, req api.Suspension) (api.Suspended, error) {
	if req.AgentFilter == (api.AgentFilter{}) {
		return api.Suspended{}, refusal.Invalidf("say which agents to suspend, with prefix, search, capability or another filter")
	}
	if err := input.Text("reason", req.Reason, 256); err != nil {
		return api.Suspended{}, err
	}
	query, err := s.bulkQuery(ctx, actor, "a suspension", req.AgentFilter)
	if err != nil {
		return api.Suspended{}, err
	}
	query.Unheld = true
	suspend := func(tx *store.Tx, ids []string) ([]*store.Agent, error) {
		agents, err := tx.Agents(ids)
		if err != nil {
			return nil, err
		}
		return setHold(tx, actor, req.Reason, true, agents...)
	}
	done, err := s.inBulk(ctx, actor, bulkChange{verb: "suspended", query: query, dryRun: req.DryRun, expect: req.Expect, change: suspend})
	return api.Suspended{Matched: done.Matched, Version: done.version, Published: done.published}, err
}

// setHold begins or ends an operator's hold on agents, as one version of the list. It returns those that it changed.
func setHold(tx *store.Tx, actor journal.Actor, reason string, held bool, agents ...*store.Agent) (changed []*store.Agent, err error) {
	var entries []store.Revocation
	for _, a := range agents {
		if a.Held == held || a.Status == api.AgentRevoked {
			continue
		}
		a.Held = held
		if held && a.Status == api.AgentSuspended { // the status stays, and the hold must still show
			tx.Append(actor.Event(journal.EventAgentSuspended, a.ID, reason))
		}
		entry, err := settleStatus(tx, actor, a, reason)
		if err != nil {
			return nil, err
		}
		entries = append(entries, entry...)
		changed = append(changed, a)
	}
	if len(changed) > 0 {
		tx.SaveRevocations(entries...)
		tx.SaveAgents(changed...)
	}
	return changed, nil
}

// settleSuspension makes a's status and its entry on the list agree with the two causes of a
// suspension: an admin's or a manager's hold, and a revoked key. The caller stores the row.
func settleSuspension(tx *store.Tx, actor journal.Actor, a *store.Agent, reason string) error {
	entries, err := settleStatus(tx, actor, a, reason)
	tx.SaveRevocations(entries...)
	return err
}

// settleStatus is settleSuspension that returns the entry to store, if there is one.
func settleStatus(tx *store.Tx, actor journal.Actor, a *store.Agent, reason string) ([]store.Revocation, error) {
	suspended := a.Held || a.Key().Status == aip.StatusRevoked
	if a.Status == api.AgentRevoked || (a.Status == api.AgentActive && !suspended) {
		return nil, nil
	}
	entry, err := agentEntry(tx, actor, aip.RevokedAgents, a, aip.ReasonSuspended)
	if err != nil {
		return nil, err
	}
	switch {
	case a.Status == api.AgentActive:
		a.Status = api.AgentSuspended
		tx.Append(actor.Event(journal.EventAgentSuspended, a.ID, reason))
	case !suspended:
		a.Status = api.AgentActive
		entry.Listed = false
		entry.NeededUntil = time.Time{} // or it would count as pruned too early
		tx.Append(actor.Event(journal.EventAgentReinstated, a.ID, reason))
	default: // it may have a new AID, which the entry must outlast
		before, err := tx.Revocation(entry.EntryID)
		if err != nil || !before.NeededUntil.Before(a.NeededUntil.Add(revocations.Margin)) {
			return nil, err
		}
		entry.RevokedAt = before.RevokedAt
	}
	return []store.Revocation{entry}, nil
}

// agentEntry returns a new entry that names a. Every entry that publishes an agent's id is made here.
func agentEntry(tx *store.Tx, actor journal.Actor, list aip.ListName, a *store.Agent, reason string) (store.Revocation, error) {
	return journal.NewEntry(tx, aip.EntryID{List: list, ID: a.ID}, reason, revocations.CoverAIDs(tx, a)), access.RevokeCredentialsIn(tx, actor, a.ID)
}
