package agents

import (
	"cmp"
	"context"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// A reissue is a checked plan to give an agent a new AID.
type reissue struct {
	event  api.Event
	edit   func(*aip.AID) error  // nil if only the row changes, and the AID stays
	spends []*store.Spend        // may hold nil
	also   func(*store.Tx) error // runs in the same transaction; may be nil

	keys     *keyring.Ring // the one that signed the new AID
	replaces int64         // the revision of the AID that it starts from
}

// reissue signs a new revision as plan says. plan may change the row, and returns nil if there is nothing to do.
// The commit fails if the row changed since plan saw it, so no revocation is overtaken; then plan runs again.
func (s *Service) reissue(ctx context.Context, actor journal.Actor, id string, plan func(*store.Agent) (*reissue, error)) (api.Agent, error) {
	if err := checkReach(actor, "the agent's id", id); err != nil {
		return api.Agent{}, err
	}
	read, queue := s.readSigner, journal.Normal
	if actor.Credential != nil {
		read, queue = s.Read, journal.Urgent
	}
	var a *store.Agent
	err := s.RetryStale(ctx, func() error {
		stored, err := read(ctx, id)
		if err != nil {
			return err
		}
		if err := s.checkManaged(actor, stored); err != nil {
			return err
		}
		a = new(*stored)
		a.Keys = slices.Clone(a.Keys)
		p, err := plan(a)
		if err != nil || p == nil {
			return err
		}
		if p.edit != nil {
			if err := s.sign(ctx, p, stored, a); err != nil {
				return err
			}
		}
		return s.CommitOn(ctx, queue, actor, func(tx *store.Tx) error { return p.apply(tx, a) })
	})
	if err != nil {
		return api.Agent{}, err
	}
	return s.freshRecord(ctx, a)
}

// sign gives next the revision that follows stored's.
func (s *Service) sign(ctx context.Context, p *reissue, stored, next *store.Agent) error {
	p.keys = s.View().Keys
	aid, err := storedAID(p.keys, stored)
	if err != nil {
		return err
	}
	p.replaces = aid.Revision
	// After a restore, AIDs that the backup never saw may have any revision below the floor.
	aid.Revision = max(stored.Revision, s.View().Head.RevisionFloor) + 1
	aid.IssuedAt = s.Clock.Seconds()
	if err := p.edit(aid); err != nil {
		return err
	}
	return setAID(next, aid, p.keys, s.Signing.Signer(ctx, p.keys, aip.PurposeRoot))
}

func (p *reissue) apply(tx *store.Tx, a *store.Agent) error {
	if unchanged, err := tx.Unchanged(a); err != nil {
		return err
	} else if !unchanged[0] {
		return refusal.ErrStale
	}
	if p.edit != nil {
		if err := p.record(tx, a); err != nil {
			return err
		}
	}
	if p.also != nil {
		if err := p.also(tx); err != nil {
			return err
		}
	}
	tx.SaveAgents(a)
	return nil
}

// record journals the new AID, if all that it was signed from still holds.
func (p *reissue) record(tx *store.Tx, a *store.Agent) error {
	if err := p.keys.Check(tx.Head); err != nil {
		return err
	}
	if p.event.Type != journal.EventAgentCorrected {
		if err := checkNotSuperseded(tx, a.ID, p.replaces); err != nil {
			return err
		}
	}
	for _, spend := range p.spends {
		if spend == nil {
			continue
		}
		if fresh, err := tx.Spend(*spend); err != nil {
			return err
		} else if !fresh {
			return refusal.ErrReplayed
		}
	}
	recordAID(tx, a, p.event)
	return nil
}

// Renew issues an AID with new dates. An agent may renew its own while that is valid; after that, only an admin or its manager.
func (s *Service) Renew(ctx context.Context, actor journal.Actor, id string) (api.Agent, error) {
	return s.reissue(ctx, actor, id, func(a *store.Agent) (_ *reissue, err error) {
		var spend *store.Spend
		if actor.Credential != nil {
			err = cmp.Or(checkNotInstance(a), MayIssue(a, s.Clock.Now(), api.AgentExpired))
		} else if spend, err = s.authenticateAgent(journal.AssertionOf(actor), a, a.Key(), Routes("renew", id, a.ID)...); err == nil {
			err = cmp.Or(checkNotInstance(a), s.MayAct(a), renewals(s.life(a.TTL)).take(&a.RenewalsPaid, s.Clock.Now()))
		}
		return &reissue{
			event:  journal.Proved(actor, "agent:"+a.ID).Event(journal.EventAgentRenewed, a.ID, ""),
			spends: []*store.Spend{spend},
			edit:   func(aid *aip.AID) error { return s.extend(aid, a) },
		}, err
	})
}

func (s *Service) extend(aid *aip.AID, a *store.Agent) error {
	aid.ExpiresAt = aid.IssuedAt.Add(s.life(a.TTL))
	return nil
}
