package signing

import (
	"context"
	"errors"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// A keyChange is planned outside the lock, where the signer may be slow, and applied in one transaction.
type keyChange struct {
	s        *Service
	ctx      context.Context
	actor    journal.Actor
	keys     *keyring.Ring // what the plan is made from
	issuer   string
	software *hsm.Software // set at the first start, when the database names no master key yet
	// urgent marks a revocation, or a move off the token: a token that fails must not hold it up.
	urgent bool
	// offToken marks a local command that is to make software keys, even after keys on a token.
	offToken bool

	endTurn func() // set while this change has the turn at the token
	drafts  []string
	notes   map[string]string // by kid, for the journal
	steps   []func(*store.Tx) error
}

// changeKeys commits what plan asks for, unless the keys changed meanwhile: then it plans again.
// That is why a change that is due happens once, however many replicas see it.
func (s *Service) changeKeys(ctx context.Context, actor journal.Actor, plan func(*keyChange) error) error {
	if err := s.Sync(ctx); err != nil {
		return err
	}
	return s.RetryStale(ctx, func() error {
		c := &keyChange{s: s, ctx: ctx, actor: actor, keys: s.View().Keys, issuer: s.Identity.Issuer}
		defer c.cleanUp()
		if err := plan(c); err != nil && s.outdated(ctx, c.keys) {
			return refusal.ErrStale // a key that it needed may have been resealed or destroyed under it
		} else if err != nil || len(c.steps) == 0 {
			return err
		}
		return s.Commit(ctx, actor, func(tx *store.Tx) error {
			if err := c.keys.Check(tx.Head); err != nil {
				return err
			}
			return c.apply(tx)
		})
	})
}

// outdated reports whether the keys are known to have changed since keys was read.
func (s *Service) outdated(ctx context.Context, keys *keyring.Ring) bool {
	return s.Sync(ctx) == nil && s.View().Keys.Version != keys.Version
}

func (c *keyChange) then(step func(*store.Tx) error) { c.steps = append(c.steps, step) }

func (c *keyChange) apply(tx *store.Tx) error {
	for _, step := range c.steps {
		if err := step(tx); err != nil {
			return err
		}
	}
	return nil
}

// add stores key as pending. It may become active once cacheLife has passed.
func (c *keyChange) add(key *store.SigningKey, cacheLife time.Duration) {
	c.then(func(tx *store.Tx) error {
		if key.Signer == api.SignerPKCS11 && !key.Adopted() {
			if err := tx.AdoptDraft(key.ID); err != nil {
				return refusal.IfMissing(err, refusal.ErrStale)
			}
		}
		key.CreatedAt = tx.Now
		key.EligibleAt = tx.Now.Add(cacheLife)
		tx.AddKey(*key)
		tx.Append(c.actor.Event("key.pending", key.Kid(), c.notes[key.Kid()]))
		return nil
	})
}

// addSpare stores key as the spare.
func (c *keyChange) addSpare(key *store.SigningKey) { c.add(key, c.s.cacheLife()) }

// cacheLife is how long a JWKS may lack a new key. A lagging replica serves the old one for a moment more.
func (s *Service) cacheLife() time.Duration { return s.JWKSMaxAge + keyring.SettleTime }

// move takes key to its next state. A key of the keyring must be passed as a copy.
func (c *keyChange) move(key *store.SigningKey, to aip.KeyStatus, reason string) {
	c.then(func(tx *store.Tx) error {
		hadPrivateHalf := key.Status != aip.StatusRetired
		key.Status = to
		switch to {
		case aip.StatusActive:
			key.ActivatedAt = tx.Now
			if key.Purpose == aip.PurposeRoot {
				tx.Head.AIDHorizon = tx.Now
			}
		case aip.StatusDeprecated:
			key.DeprecatedAt = tx.Now
			key.NeededUntil = lastExpiry(tx, key.Purpose)
		case aip.StatusRetired:
			key.RetiredAt = tx.Now
		case aip.StatusRevoked:
			key.RevokedAt = tx.Now
			tx.SaveRevocations(journal.NewEntry(tx, aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()}, reason, time.Time{}))
		}
		if to == aip.StatusRetired || to == aip.StatusRevoked {
			key.Sealed = nil
			key.Retiring = false
			key.Reason = reason
			if key.Signer == api.SignerPKCS11 && hadPrivateHalf && !key.Adopted() {
				tx.Doom(key.ID)
			}
		}
		tx.SaveKey(*key)
		tx.Append(c.actor.Event("key."+string(to), key.Kid(), reason))
		return nil
	})
}

// lastExpiry returns when all that a purpose's active key has signed will have expired.
func lastExpiry(tx *store.Tx, purpose aip.Purpose) time.Time {
	switch purpose {
	case aip.PurposeRoot:
		return clock.Later(tx.Head.AIDHorizon, tx.Now.Add(tx.Head.ListTTL))
	case aip.PurposeX509:
		return tx.Now.Add(tx.Head.CertificateTTL)
	}
	return tx.Now.Add(tx.Head.TokenTTL)
}

// testSpare keeps a key that cannot sign from becoming active.
func (c *keyChange) testSpare(next *store.SigningKey) error {
	if err := c.s.testKey(c.ctx, next); errors.Is(err, refusal.ErrStale) {
		return err
	} else if err != nil {
		return &refusal.Error{Kind: refusal.Unavailable, Code: "signer_unavailable", Cause: err, Detail: "the spare key " + next.Kid() +
			" failed its test signature, so nothing changed: mend the signer, or replace the spare with `registryctl keys prepare`"}
	}
	return nil
}

// promote activates next, after the caller has moved the active key away, and makes a new spare.
func (c *keyChange) promote(next *store.SigningKey) error {
	if err := c.testSpare(next); err != nil {
		return err
	}
	spare, err := c.generateAfter(next)
	if err != nil {
		return err
	}
	c.move(next, aip.StatusActive, "")
	c.addSpare(spare)
	return nil
}

func (c *keyChange) copyOf(kid string) (*store.SigningKey, error) {
	key := c.keys.ByKid(kid)
	if key == nil {
		return nil, refusal.New(refusal.NotFound, "key_not_found", "no signing key has the kid %.60q: `registryctl keys list` shows them", kid)
	}
	return new(*key), nil
}
