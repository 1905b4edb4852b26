package registry

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

var (
	errPurpose   = invalid("purpose must be root or token")
	errAlgorithm = invalid("a signing key's algorithm must be ed25519 or ecdsa-p256")
)

func signsForUs(a aip.Algorithm) bool { return a == aip.Ed25519 || a == aip.P256 }

// PrepareKey replaces the spare of a purpose. What the request leaves out is as it would be for the next spare.
func (r *Registry) PrepareKey(ctx context.Context, actor Actor, req api.PrepareKey) (api.KeyChange, error) {
	switch {
	case !slices.Contains(rotating, req.Purpose):
		return api.KeyChange{}, errPurpose
	case req.Algorithm != "" && !signsForUs(req.Algorithm):
		return api.KeyChange{}, errAlgorithm
	case req.Signer != "" && req.Signer != api.SignerSoftware && req.Signer != api.SignerPKCS11:
		return api.KeyChange{}, invalid("signer must be software or pkcs11")
	}
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		like := c.keys.spare(req.Purpose)
		key, err := c.generate(req.Purpose, cmp.Or(req.Algorithm, r.algorithmAfter(like)), cmp.Or(req.Signer, r.signerAfter(like)))
		if err == nil {
			c.replaceSpare(key)
		}
		return key, err
	})
}

// ImportKey seals an existing key, and makes it the spare of a purpose.
func (r *Registry) ImportKey(ctx context.Context, purpose aip.Purpose, private crypto.Signer) (api.KeyChange, error) {
	if !slices.Contains(rotating, purpose) {
		return api.KeyChange{}, errPurpose
	}
	return r.changeKey(ctx, local, func(c *keyChange) (*store.SigningKey, error) {
		software, err := r.software(ctx)
		if err != nil {
			return nil, err
		}
		sealed, err := software.Import(newHandle(), private)
		if err != nil {
			return nil, err
		}
		key := &store.SigningKey{Key: sealed, Purpose: purpose, Status: aip.StatusPending, Signer: api.SignerSoftware}
		if !signsForUs(key.Public.Algorithm()) {
			return nil, errAlgorithm
		}
		if spare := c.keys.spare(purpose); spare.Kid() == key.Kid() {
			return spare, nil // a repeat
		}
		revoked, err := r.store.Remembered(ctx, key.Kid())
		if err != nil {
			return nil, err
		}
		if revoked.Len() > 0 || c.keys.byKid(key.Kid()) != nil {
			return nil, refuse(Conflict, "key_taken", "the key %s is, or was, in use here, and a key never returns: import another", key.Kid())
		}
		c.then(func(tx *store.Tx) error {
			claim, err := tx.Claim(key.Kid())
			if errors.Is(err, store.ErrNotFound) {
				return nil
			}
			return cmp.Or[error](err, refuse(Conflict, "key_taken", "the key belongs to the agent %s, which could then sign as the registry: import another", claim.AgentID))
		})
		c.replaceSpare(key)
		return key, nil
	})
}

func (c *keyChange) replaceSpare(key *store.SigningKey) {
	c.move(new(*c.keys.spare(key.Purpose)), aip.StatusRetired, "replaced before use")
	c.addSpare(key)
}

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

// rotateTo makes a rotation that an admin asked for, if the spare is eligible.
func (c *keyChange) rotateTo(spare *store.SigningKey, force bool) error {
	if !force && c.r.config.Now().Before(spare.EligibleAt) {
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

func notYet(code string, at time.Time, why, otherwise string) error {
	at = at.Add(time.Second - 1).Truncate(time.Second)
	refusal := refuse(Conflict, code, "%s: try again at %s, %s", why, stamp(at), otherwise)
	refusal.RetryAt = at
	return refusal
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
		if due := r.retirementAt(key); !req.Force && r.config.Now().Before(due) {
			return nil, notYet("key_still_needed", due, "the key is within its grace, or what it signed is still valid",
				"when it retires by itself, or force it, which signs its live AIDs again and ends its tokens")
		}
		waiting, err := r.store.AgentsSignedBy(ctx, key.Serial, r.config.Now(), 0, 1)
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

// RevokeKey takes a key out of the JWKS, lists it and replaces it, in one transaction.
func (r *Registry) RevokeKey(ctx context.Context, actor Actor, req api.RevokeKey) (api.KeyChange, error) {
	reason, err := publicReason(req.Reason)
	if err != nil {
		return api.KeyChange{}, err
	}
	if req.Kid == "" {
		return api.KeyChange{}, invalid("kid is required: `registryctl keys list` shows them")
	}
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(req.Kid)
		switch {
		case err != nil:
		case key.Status != aip.StatusRevoked:
			c.urgent = true
			err = c.revoke(key, reason, req.Fresh)
		case req.Fresh:
			err = c.checkSpareWentWith(key)
		}
		return key, err
	})
}

// checkSpareWentWith keeps a second revocation, now with fresh, from passing for done.
func (c *keyChange) checkSpareWentWith(revoked *store.SigningKey) error {
	spare := c.keys.find(func(key *store.SigningKey) bool {
		return key.Purpose == revoked.Purpose && key.CreatedAt.Before(revoked.RevokedAt) &&
			(key.Status == aip.StatusPending || key.Status.Verifies() && !key.ActivatedAt.Before(revoked.RevokedAt))
	})
	if spare == nil {
		return nil
	}
	return refuse(Conflict, "key_revoked", "the key is revoked already, but without fresh, and its spare of that time is now %s: revoke %s, with fresh",
		spare.Status, spare.Kid())
}

func (c *keyChange) revoke(key *store.SigningKey, reason string, fresh bool) (err error) {
	c.move(key, aip.StatusRevoked, reason)
	next := new(*c.keys.spare(key.Purpose))
	if fresh || key.Status == aip.StatusPending {
		if key.Status != aip.StatusPending {
			c.move(next, aip.StatusRevoked, reason)
		}
		if next, err = c.generateAfter(next); err != nil {
			return err
		}
		c.addSpare(next)
	}
	if key.Status == aip.StatusActive {
		return c.promote(next)
	}
	return nil
}

func (c *keyChange) copyOf(kid string) (*store.SigningKey, error) {
	key := c.keys.byKid(kid)
	if key == nil {
		return nil, refuse(NotFound, "key_not_found", "no signing key has the kid %.60q: `registryctl keys list` shows them", kid)
	}
	return new(*key), nil
}

func (r *Registry) configuredAlgorithm(purpose aip.Purpose) aip.Algorithm {
	if purpose == aip.PurposeToken {
		return r.config.TokenAlgorithm
	}
	return r.config.RootAlgorithm
}

func (r *Registry) rotationAt(keys *keyring, purpose aip.Purpose) time.Time {
	period := r.config.RootRotation
	if purpose == aip.PurposeToken {
		period = r.config.TokenRotation
	}
	return later(keys.active(purpose).ActivatedAt.Add(period), keys.spare(purpose).EligibleAt)
}

func (r *Registry) retirementAt(key *store.SigningKey) time.Time {
	return later(key.DeprecatedAt.Add(r.config.KeyGrace), key.NeededUntil)
}

// advanceKeys makes the rotations and retirements that are due. One that fails does not hold up the others.
func (r *Registry) advanceKeys(ctx context.Context) (err error) {
	due := func(keys *keyring, key *store.SigningKey) bool {
		next, at := r.nextFor(keys, key)
		return (next == aip.StatusDeprecated || next == aip.StatusRetired) && !at.IsZero() && !r.config.Now().Before(at)
	}
	keys := r.view().keys
	for i := range keys.all {
		if key := &keys.all[i]; due(keys, key) {
			err = errors.Join(err, r.changeKeys(ctx, system, func(c *keyChange) error {
				switch key := c.keys.byKid(key.Kid()); {
				case !due(c.keys, key): // another replica was quicker
				case key.Status == aip.StatusActive:
					return c.rotate(key.Purpose)
				default:
					c.move(new(*key), aip.StatusRetired, "")
				}
				return nil
			}))
		}
	}
	return err
}
