package agents

import (
	"cmp"
	"context"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Agents give no reason of their own, since it would be public.
const reasonRetired = "retired"

// Retire revokes an agent at its own request. Repeating it, with a new assertion, is harmless.
func (s *Service) Retire(ctx context.Context, actor journal.Actor, id string) (revoked api.Revoked, err error) {
	assertion := journal.AssertionOf(actor)
	if assertion == nil {
		return revoked, refusal.New(refusal.Unauthenticated, "invalid_assertion", "only the agent retires itself: send its assertion, or revoke it")
	}
	err = s.RetryStale(ctx, func() error {
		a, err := s.readSigner(ctx, id)
		if err != nil {
			return err
		}
		spend, err := s.authenticateAgent(assertion, a, a.Key(), Routes("retire", id, a.ID)...)
		if err != nil {
			return err
		}
		// A suspended agent's key may be a thief's, who must not be able to end the id for good.
		if err := s.MayAct(a); err != nil && a.Status != api.AgentRevoked {
			return err
		}
		actor := journal.Proved(actor, "agent:"+a.ID)
		// Not the urgent queue: no agent may crowd out an admin's revocation.
		revoked, err = s.List.Record(ctx, journal.Normal, actor, api.RevokeAgent, func(tx *store.Tx) (aip.EntryID, error) {
			return aip.EntryID{List: aip.RevokedAgents, ID: a.ID}, retire(tx, actor, a, *spend)
		})
		return err
	})
	return revoked, err
}

// retire revokes a, if its row is still the one that the assertion was checked against.
func retire(tx *store.Tx, actor journal.Actor, a *store.Agent, spend store.Spend) error {
	if unchanged, err := tx.Unchanged(a); err != nil || !unchanged[0] {
		return cmp.Or(err, refusal.ErrStale)
	}
	if fresh, err := tx.Spend(spend); err != nil || !fresh {
		return cmp.Or(err, error(refusal.ErrReplayed))
	}
	_, err := revokeAgents(tx, actor, reasonRetired, a.ID)
	return err
}
