package registry

import (
	"context"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// Suspend puts an agent on the revocation list until Reinstate. Repeating it is harmless.
func (r *Registry) Suspend(ctx context.Context, actor Actor, id, reason string) (api.Agent, error) {
	return r.hold(ctx, actor, id, reason, true)
}

// Reinstate ends a suspension. Repeating it is harmless.
func (r *Registry) Reinstate(ctx context.Context, actor Actor, id, reason string) (api.Agent, error) {
	return r.hold(ctx, actor, id, reason, false)
}

func (r *Registry) hold(ctx context.Context, actor Actor, id, reason string, held bool) (api.Agent, error) {
	if err := checkText("reason", reason, 256); err != nil {
		return api.Agent{}, err
	}
	var a *store.Agent
	err := r.commit(ctx, actor, func(tx *store.Tx) (err error) {
		if a, err = lockAgent(tx, id); err != nil {
			return err
		}
		if err := mayIssue(a, tx.Now, api.AgentSuspended, api.AgentExpired); err != nil {
			return err
		}
		if !held && a.Key().Status == aip.StatusRevoked {
			return refuse(Conflict, "key_revoked", "the agent's key is revoked: give it a new one with `registryctl agents rotate-key`")
		}
		if a.Held == held {
			return nil
		}
		if a.Held = held; held && a.Status == api.AgentSuspended { // the status stays, and the hold must still show
			tx.Append(actor.event(eventAgentSuspended, a.ID, reason))
		}
		if err := r.settleSuspension(tx, actor, a, reason); err != nil {
			return err
		}
		tx.SaveAgents(a)
		return nil
	})
	if err != nil {
		return api.Agent{}, err
	}
	return r.record(a), nil
}

// settleSuspension makes a's status and its entry on the list agree with the two causes of a
// suspension: an admin's hold, and a revoked key. The caller stores the row.
func (r *Registry) settleSuspension(tx *store.Tx, actor Actor, a *store.Agent, reason string) error {
	suspended := a.Held || a.Key().Status == aip.StatusRevoked
	entry := listed(tx, aip.EntryID{List: aip.RevokedAgents, ID: a.ID}, aip.ReasonSuspended, r.coverAIDs(tx, a))
	switch {
	case a.Status == api.AgentActive && suspended:
		a.Status = api.AgentSuspended
		tx.Append(actor.event(eventAgentSuspended, a.ID, reason))
	case a.Status == api.AgentSuspended && !suspended:
		a.Status, entry.Listed = api.AgentActive, false
		tx.Append(actor.event(eventAgentReinstated, a.ID, reason))
	case a.Status == api.AgentSuspended: // it may have a new AID, which the entry must outlast
		before, err := tx.Revocation(entry.EntryID)
		if err != nil || !before.NeededUntil.Before(a.NeededUntil) {
			return err
		}
		entry.RevokedAt = before.RevokedAt
	default:
		return nil
	}
	tx.SaveRevocations(entry)
	return nil
}
