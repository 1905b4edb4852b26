package signing

import (
	"context"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

var (
	errPurpose    = refusal.Invalidf("purpose must be root or token, or x509")
	errAnyPurpose = refusal.Invalidf("purpose must be root or token, or log or x509")
)

// RotateKey activates the spare, deprecates the active key and makes a new spare.
func (s *Service) RotateKey(ctx context.Context, actor journal.Actor, req api.RotateKey) (api.KeyChange, error) {
	if req.Purpose == aip.PurposeLog {
		return s.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) { return c.rotateLogKey(req.Force) })
	}
	if !slices.Contains(keyring.Rotating, req.Purpose) {
		return api.KeyChange{}, errAnyPurpose
	}
	return s.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		if err := c.checkInUse(req.Purpose); err != nil {
			return nil, err
		}
		spare := c.keys.Spare(req.Purpose)
		return spare, c.rotateTo(spare, req.Force)
	})
}

// ActivateKey is RotateKey to one named spare, so that a repeated or late request rotates nothing.
func (s *Service) ActivateKey(ctx context.Context, actor journal.Actor, kid string, force bool) (api.KeyChange, error) {
	return s.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(kid)
		switch {
		case err != nil || key.Status == aip.StatusActive:
			return key, err
		case key.Status != aip.StatusPending:
			return nil, refusal.New(refusal.Conflict, "not_the_spare", "the key is %s, and no longer the spare, so nothing was rotated: look at the keys again", key.Status)
		case key.Purpose == aip.PurposeLog:
			return c.rotateLogKey(force)
		}
		return key, c.rotateTo(key, force)
	})
}

// rotateTo makes a rotation that an admin asked for, if the spare is eligible.
func (c *keyChange) rotateTo(spare *store.SigningKey, force bool) error {
	if forEmergencies(c.keys, spare) {
		return errForEmergencies(spare.Purpose)
	}
	if !force && c.s.Clock.Now().Before(spare.EligibleAt) {
		why := "a cached JWKS may still lack the spare"
		if spare.Purpose == aip.PurposeX509 {
			why = "a cached bundle may still lack the spare"
		}
		return refusal.NotYet("spare_not_ready", spare.EligibleAt, why, "or force it, and risk that verifiers refuse what it signs until then")
	}
	c.urgent = c.keys.Active(spare.Purpose).Signer != spare.Signer
	return c.rotate(spare.Purpose)
}

func (c *keyChange) rotate(purpose aip.Purpose) error {
	c.move(new(*c.keys.Active(purpose)), aip.StatusDeprecated, "")
	return c.promote(new(*c.keys.Spare(purpose)))
}

// RetireKey ends a deprecated key. With force, its live AIDs first move to the active key, in the background.
func (s *Service) RetireKey(ctx context.Context, actor journal.Actor, kid string, req api.RetireKey) (api.KeyChange, error) {
	return s.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(kid)
		if err != nil || key.Status == aip.StatusRetired || key.Retiring {
			return key, err
		}
		switch key.Status {
		case aip.StatusActive:
			return nil, refusal.New(refusal.Conflict, "key_in_use", "the key is active: rotate first, and then retire it")
		case aip.StatusPending:
			return nil, refusal.New(refusal.Conflict, "key_in_use", "the key is the spare: prepare another, which retires it")
		case aip.StatusRevoked:
			return nil, refusal.New(refusal.Conflict, "key_revoked", "the key is revoked, which is final: nothing more is needed")
		}
		if due := s.retirementAt(key); !req.Force && s.Clock.Now().Before(due) {
			return nil, refusal.NotYet("key_still_needed", due, "the key is within its grace, or what it signed is still valid",
				"when it retires by itself, or force it, which signs its live AIDs again and ends its tokens or certificates")
		}
		waiting, err := s.Store.AgentsSignedBy(ctx, key.Serial, s.Clock.Now(), 0, 1)
		if err != nil {
			return nil, err
		}
		if len(waiting) == 0 {
			c.move(key, aip.StatusRetired, "")
		} else {
			c.startRetiring(key, "")
		}
		return key, nil
	})
}

func (c *keyChange) startRetiring(key *store.SigningKey, reason string) {
	c.then(func(tx *store.Tx) error {
		key.Retiring = true
		tx.SaveKey(*key)
		tx.Append(c.actor.Event(journal.EventKeyRetiring, key.Kid(), reason))
		return nil
	})
}

// FinishRetiring ends a forced retirement, once the key has no live AID left.
func (s *Service) FinishRetiring(ctx context.Context, kid string) error {
	return s.changeKeys(ctx, journal.System, func(c *keyChange) error {
		key, err := c.copyOf(kid)
		if err == nil && key.Retiring {
			c.move(key, aip.StatusRetired, "")
		}
		return err
	})
}
