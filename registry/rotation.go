package registry

import (
	"context"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

var errPurpose = invalid("purpose must be root or token")

// RotateKey activates the spare, deprecates the active key and makes a new spare.
func (r *Registry) RotateKey(ctx context.Context, actor Actor, req api.RotateKey) (api.KeyChange, error) {
	if !slices.Contains(rotating, req.Purpose) {
		return api.KeyChange{}, errPurpose
	}
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		spare := c.keys.spare(req.Purpose)
		return spare, c.rotateTo(spare, req.Force)
	})
}

// ActivateKey is RotateKey to one named spare, so that a repeated or late request rotates nothing.
func (r *Registry) ActivateKey(ctx context.Context, actor Actor, kid string, force bool) (api.KeyChange, error) {
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(kid)
		switch {
		case err != nil || key.Status == aip.StatusActive:
			return key, err
		case key.Status != aip.StatusPending:
			return nil, refuse(Conflict, "not_the_spare", "the key is %s, and no longer the spare, so nothing was rotated: look at the keys again", key.Status)
		}
		return key, c.rotateTo(key, force)
	})
}

// rotateTo makes a rotation that an admin asked for, if the spare is eligible.
func (c *keyChange) rotateTo(spare *store.SigningKey, force bool) error {
	if !force && c.r.clock.Now().Before(spare.EligibleAt) {
		return notYet("spare_not_ready", spare.EligibleAt,
			"a cached JWKS may still lack the spare", "or force it, and risk that verifiers refuse what it signs until then")
	}
	c.urgent = c.keys.active(spare.Purpose).Signer != spare.Signer
	return c.rotate(spare.Purpose)
}

func (c *keyChange) rotate(purpose aip.Purpose) error {
	c.move(new(*c.keys.active(purpose)), aip.StatusDeprecated, "")
	return c.promote(new(*c.keys.spare(purpose)))
}

// RetireKey ends a deprecated key. With force, its live AIDs first move to the active key, in the background.
func (r *Registry) RetireKey(ctx context.Context, actor Actor, kid string, req api.RetireKey) (api.KeyChange, error) {
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(kid)
		if err != nil || key.Status == aip.StatusRetired || key.Retiring {
			return key, err
		}
		switch key.Status {
		case aip.StatusActive:
			return nil, refuse(Conflict, "key_in_use", "the key is active: rotate first, and then retire it")
		case aip.StatusPending:
			return nil, refuse(Conflict, "key_in_use", "the key is the spare: prepare another, which retires it")
		case aip.StatusRevoked:
			return nil, refuse(Conflict, "key_revoked", "the key is revoked, which is final: nothing more is needed")
		}
		if due := r.retirementAt(key); !req.Force && r.clock.Now().Before(due) {
			return nil, notYet("key_still_needed", due, "the key is within its grace, or what it signed is still valid",
				"when it retires by itself, or force it, which signs its live AIDs again and ends its tokens")
		}
		waiting, err := r.store.AgentsSignedBy(ctx, key.Serial, r.clock.Now(), 0, 1)
		if err != nil {
			return nil, err
		}
		if len(waiting) == 0 {
			c.move(key, aip.StatusRetired, "")
			return key, nil
		}
		c.then(func(tx *store.Tx) error {
			key.Retiring = true
			tx.SaveKey(*key)
			tx.Append(actor.event(eventKeyRetiring, kid, ""))
			return nil
		})
		return key, nil
	})
}
