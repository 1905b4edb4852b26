package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// draftLife is how long a key may exist on the token before it is committed. After that its maker is taken for dead.
const draftLife = 20 * time.Second

// A keyChange is planned outside the lock, where the signer may be slow, and applied in one transaction.
type keyChange struct {
	r        *Registry
	ctx      context.Context
	actor    Actor
	keys     *keyring      // what the plan is made from
	software *hsm.Software // set at the first start, when the database names no master key yet

	drafts []string
	steps  []func(*store.Tx) error
}

// changeKeys commits what plan asks for, unless the keys changed meanwhile: then it plans again.
// That is why a change that is due happens once, however many replicas see it.
func (r *Registry) changeKeys(ctx context.Context, actor Actor, plan func(*keyChange) error) error {
	if err := r.sync(ctx); err != nil {
		return err
	}
	return r.retryStale(ctx, func() error {
		c := &keyChange{r: r, ctx: ctx, actor: actor, keys: r.view().keys}
		defer c.cleanUp()
		if err := plan(c); err != nil || len(c.steps) == 0 {
			return err
		}
		return r.commit(ctx, actor, func(tx *store.Tx) error {
			if err := c.keys.check(tx); err != nil {
				return err
			}
			return c.apply(tx)
		})
	})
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

// cleanUp destroys the drafts that were not adopted, and the keys that ended. What it
// cannot reach stays noted in the database, for destroyDoomed's next round on any replica.
func (c *keyChange) cleanUp() {
	ctx := context.WithoutCancel(c.ctx)
	for _, handle := range c.drafts {
		_ = c.r.store.AbandonDraft(ctx, handle)
	}
	_ = c.r.destroyDoomed(ctx)
}

func (r *Registry) destroyDoomed(ctx context.Context) error {
	if r.config.Token == nil {
		return nil
	}
	handles, err := r.store.DoomedKeys(ctx, draftLife)
	for _, handle := range handles {
		if err := r.config.Token.Destroy(ctx, handle); err != nil {
			return err
		}
		if err := r.store.ForgetKey(ctx, handle); err != nil {
			return err
		}
	}
	return err
}

func newHandle() string {
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// generate makes a key that is not yet stored.
func (c *keyChange) generate(purpose aip.Purpose, algorithm aip.Algorithm, signer string) (_ *store.SigningKey, err error) {
	var keystore hsm.Keystore = c.software
	if c.software == nil || signer != api.SignerSoftware {
		if keystore, err = c.r.keystore(c.ctx, signer); errors.Is(err, store.ErrUnavailable) {
			return nil, err
		} else if err != nil {
			return nil, refuse(Conflict, "signer_not_configured", "this replica cannot make a %s key: %v", signer, err)
		}
	}
	handle := newHandle()
	if signer == api.SignerPKCS11 {
		if err := c.r.store.NoteDraft(c.ctx, handle); err != nil {
			return nil, err
		}
		c.drafts = append(c.drafts, handle)
	}
	ctx, cancel := context.WithTimeout(c.ctx, draftLife/2)
	defer cancel()
	key, err := keystore.Generate(ctx, handle, algorithm)
	if errors.Is(err, hsm.ErrUnsupported) {
		return nil, &Error{Kind: Invalid, Code: "algorithm_unsupported", Detail: err.Error(), Cause: hsm.ErrUnsupported}
	} else if err != nil {
		return nil, signerDown(err)
	}
	return &store.SigningKey{Key: key, Purpose: purpose, Status: aip.StatusPending, Signer: signer}, nil
}

// generateAfter makes the spare that follows key. The flags decide where they are set, and key
// where not, so that a move into an HSM or to another algorithm lasts.
func (c *keyChange) generateAfter(key *store.SigningKey) (*store.SigningKey, error) {
	algorithm := cmp.Or(c.r.configuredAlgorithm(key.Purpose), key.Public.Algorithm())
	if key.Signer == api.SignerSoftware && c.r.config.Signer == api.SignerPKCS11 {
		// If the token fails, an operator who prepared a software key to get by must still be able to rotate.
		if next, err := c.generate(key.Purpose, algorithm, api.SignerPKCS11); err == nil {
			return next, nil
		}
	}
	return c.generate(key.Purpose, algorithm, key.Signer)
}

// add stores key as pending. It may become active once cacheLife has passed.
func (c *keyChange) add(key *store.SigningKey, cacheLife time.Duration) {
	c.then(func(tx *store.Tx) error {
		if key.Signer == api.SignerPKCS11 {
			if err := tx.AdoptDraft(key.ID); errors.Is(err, store.ErrNotFound) {
				return errStale
			} else if err != nil {
				return err
			}
		}
		key.CreatedAt, key.EligibleAt = tx.Now, tx.Now.Add(cacheLife)
		tx.AddKey(*key)
		tx.Append(c.actor.event("key.pending", key.Kid(), ""))
		return nil
	})
}

// addSpare stores key as the spare. A lagging replica may serve the JWKS without it for a moment more.
func (c *keyChange) addSpare(key *store.SigningKey) { c.add(key, c.r.config.JWKSMaxAge+pollInterval) }

// move takes key to its next state. A key of the keyring must be passed as a copy.
func (c *keyChange) move(key *store.SigningKey, to aip.KeyStatus, reason string) {
	c.then(func(tx *store.Tx) error {
		hadPrivateHalf := key.Status != aip.StatusRetired
		switch key.Status = to; to {
		case aip.StatusActive:
			if key.ActivatedAt = tx.Now; key.Purpose == aip.PurposeRoot {
				tx.Head.AIDHorizon = tx.Now
			}
		case aip.StatusDeprecated:
			key.DeprecatedAt, key.NeededUntil = tx.Now, tx.Now.Add(tx.Head.TokenTTL)
			if key.Purpose == aip.PurposeRoot {
				key.NeededUntil = later(tx.Head.AIDHorizon, tx.Now.Add(tx.Head.ListTTL))
			}
		case aip.StatusRetired:
			key.RetiredAt = tx.Now
		case aip.StatusRevoked:
			key.RevokedAt = tx.Now
			tx.SaveRevocations(listed(tx, aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()}, reason, time.Time{}))
		}
		if to == aip.StatusRetired || to == aip.StatusRevoked {
			key.Sealed, key.Retiring, key.Reason = nil, false, reason
			if key.Signer == api.SignerPKCS11 && hadPrivateHalf {
				tx.Doom(key.ID)
			}
		}
		tx.SaveKey(*key)
		tx.Append(c.actor.event("key."+string(to), key.Kid(), reason))
		return nil
	})
}

// promote activates next, after the caller has moved the active key away, and makes a new spare.
func (c *keyChange) promote(next *store.SigningKey) error {
	if err := c.r.testKey(c.ctx, next); errors.Is(err, errStale) {
		return err
	} else if err != nil {
		return &Error{Kind: Unavailable, Code: "signer_unavailable", Cause: err, Detail: "the spare key " + next.Kid() +
			" failed its test signature, so nothing changed: mend the signer, or replace the spare with `registryctl keys prepare`"}
	}
	spare, err := c.generateAfter(next)
	if err != nil {
		return err
	}
	c.move(next, aip.StatusActive, "")
	c.addSpare(spare)
	return nil
}
