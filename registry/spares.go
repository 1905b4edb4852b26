package registry

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// PrepareKey replaces the spare of a purpose. What the request leaves out is as it would be for the next spare.
func (r *Registry) PrepareKey(ctx context.Context, actor Actor, req api.PrepareKey) (api.KeyChange, error) {
	switch {
	case !slices.Contains(rotating, req.Purpose):
		return api.KeyChange{}, errPurpose
	case req.Algorithm != "" && req.Algorithm != aip.Ed25519 && req.Algorithm != aip.P256:
		return api.KeyChange{}, invalid("a signing key's algorithm must be ed25519 or ecdsa-p256")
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
		c.then(func(tx *store.Tx) error { return checkUnowned(tx, key.Kid()) })
		c.replaceSpare(key)
		return key, nil
	})
}

// checkUnowned refuses a key whose holder could then sign as the registry.
func checkUnowned(tx *store.Tx, thumbprint string) error {
	if claim, err := tx.Claim(thumbprint); err == nil {
		return refuse(Conflict, "key_taken", "the key belongs to the agent %s, which could then sign as the registry: import another", claim.AgentID)
	} else if !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if user, err := tx.User(thumbprint, ""); err == nil {
		return refuse(Conflict, "key_taken", "the key belongs to the user %s, who could then sign as the registry: import another", user.UserRef)
	} else if !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return nil
}

func (c *keyChange) replaceSpare(key *store.SigningKey) {
	c.move(new(*c.keys.spare(key.Purpose)), aip.StatusRetired, "replaced before use")
	c.addSpare(key)
}
