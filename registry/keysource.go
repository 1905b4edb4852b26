package registry

import (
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

const (
	// draftLife is how long a key may exist on the token before it is committed. After that its maker is taken for dead.
	draftLife = 20 * time.Second
	// tokenTurn is how long a replica that dies, or hangs, keeps the others from writing to the token.
	tokenTurn = 5 * time.Second
)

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
		if err := c.noteDraft(handle); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(c.ctx, draftLife/2)
	defer cancel()
	key, err := keystore.Generate(ctx, handle, algorithm)
	if errors.Is(err, hsm.ErrUnsupported) {
		// Nothing was made, and a search for it would hold up signatures at each retry.
		if c.r.store.AbandonDraft(c.ctx, handle) == nil && c.r.store.ForgetKey(c.ctx, handle) == nil {
			c.drafts = c.drafts[:max(0, len(c.drafts)-1)]
		}
		return nil, &Error{Kind: Invalid, Code: "algorithm_unsupported", Detail: err.Error(), Cause: hsm.ErrUnsupported}
	} else if err != nil {
		return nil, signerDown(err)
	}
	return &store.SigningKey{Key: key, Purpose: purpose, Status: aip.StatusPending, Signer: signer, Flag: c.r.configuredAlgorithm(purpose)}, nil
}

// noteDraft records that a key is about to be made on the token, once it is this change's turn there.
func (c *keyChange) noteDraft(handle string) (err error) {
	if err := c.r.config.Token.Check(c.ctx); err != nil { // else each retry in an outage would leave a note
		return signerDown(err)
	}
	if c.endTurn == nil {
		if c.endTurn, err = c.r.takeTurn(c.ctx); err != nil {
			return err
		}
		// Whoever had the turn has often made this very change.
		if c.keys == nil {
			if _, err := c.r.store.Identity(c.ctx); err == nil {
				return errCreatedElsewhere
			}
		} else if c.r.outdated(c.ctx, c.keys) {
			return errStale
		}
	}
	c.drafts = append(c.drafts, handle)
	return c.r.store.NoteDraft(c.ctx, handle)
}

// takeTurn waits until no other replica is writing to the token: SoftHSM loses objects when two processes do.
func (r *Registry) takeTurn(ctx context.Context) (end func(), err error) {
	for holder := rand.Text(); ; pause(ctx, 20*time.Millisecond) {
		if leased, err := r.store.Lease(ctx, "token", holder, tokenTurn); err != nil {
			return nil, err
		} else if leased {
			return func() { r.endLease(ctx, "token", holder) }, nil
		}
	}
}

// endLease lets another replica take over at once. If that fails, the lease runs out.
func (r *Registry) endLease(ctx context.Context, job, holder string) {
	_, _ = r.store.Lease(context.WithoutCancel(ctx), job, holder, 0)
}

// algorithmAfter is key's algorithm, unless the flag has changed since key was made: the later decision wins.
func (r *Registry) algorithmAfter(key *store.SigningKey) aip.Algorithm {
	if flag := r.configuredAlgorithm(key.Purpose); flag != "" && flag != key.Flag {
		return flag
	}
	return key.Public.Algorithm()
}

// signerAfter never leads off the token: only a request that names software does.
func (r *Registry) signerAfter(key *store.SigningKey) string {
	if r.config.Signer == api.SignerPKCS11 {
		return api.SignerPKCS11
	}
	return key.Signer
}

// generateAfter makes the spare that follows key.
func (c *keyChange) generateAfter(key *store.SigningKey) (*store.SigningKey, error) {
	algorithm, signer := c.r.algorithmAfter(key), c.r.signerAfter(key)
	next, failure := c.generate(key.Purpose, algorithm, signer)
	if _, refused := errors.AsType[*Error](failure); !refused || !c.urgent || signer == key.Signer {
		return next, failure
	}
	next, err := c.generate(key.Purpose, algorithm, api.SignerSoftware)
	if err != nil {
		return nil, err
	}
	if c.notes == nil {
		c.notes = map[string]string{}
	}
	c.notes[next.Kid()] = "made in software, because the token failed"
	c.r.config.Log.Warn("the token failed, so a software key is followed by another: run `registryctl keys prepare` when it is mended",
		"purpose", key.Purpose, "kid", next.Kid(), "error", failure)
	return next, nil
}

// cleanUp destroys the drafts that were not adopted, and the keys that ended. What it
// cannot reach stays noted in the database, for destroyDoomed's next round on any replica.
func (c *keyChange) cleanUp() {
	ctx := context.WithoutCancel(c.ctx)
	for _, handle := range c.drafts {
		_ = c.r.store.AbandonDraft(ctx, handle)
	}
	if c.endTurn != nil {
		c.endTurn()
	}
	_ = c.r.destroyDoomed(ctx)
}

func (r *Registry) destroyDoomed(ctx context.Context) error {
	if r.config.Token == nil {
		return nil
	}
	if handles, err := r.store.DoomedKeys(ctx, draftLife); err != nil || len(handles) == 0 {
		return err
	}
	if err := r.config.Token.Check(ctx); err != nil { // so that a replica without its token holds up no other
		return err
	}
	end, err := r.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer end()
	handles, err := r.store.DoomedKeys(ctx, draftLife) // less what the last turn destroyed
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

func (r *Registry) configuredAlgorithm(purpose aip.Purpose) aip.Algorithm {
	if purpose == aip.PurposeToken {
		return r.config.TokenAlgorithm
	}
	return r.config.RootAlgorithm
}
