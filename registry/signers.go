package registry

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// openKey is a private key that this replica has opened.
type openKey struct {
	sign    hsm.SignFunc
	failing atomic.Bool // its last signature failed
}

func signerDown(err error) error {
	if _, explained := errors.AsType[*Error](err); explained || errors.Is(err, store.ErrUnavailable) {
		return err
	}
	return &Error{Kind: Unavailable, Code: "signer_unavailable", Cause: err,
		Detail: "the registry's signer is unavailable: try again when /health shows it as ok"}
}

func (r *Registry) keystore(ctx context.Context, signer string) (hsm.Keystore, error) {
	if signer == api.SignerSoftware {
		return r.software(ctx)
	}
	if r.config.Token == nil {
		return nil, errors.New("no PKCS#11 token is configured: give --pkcs11-module, --pkcs11-token and --pkcs11-pin-file")
	}
	return r.config.Token, nil
}

func (r *Registry) open(ctx context.Context, key *store.SigningKey) (*openKey, error) {
	if opened, ok := r.signers.Load(key.Kid()); ok {
		return opened.(*openKey), nil
	}
	keystore, err := r.keystore(ctx, key.Signer)
	if err != nil {
		return nil, err
	}
	sign, err := keystore.Open(ctx, key.Key)
	if err != nil {
		return nil, err
	}
	opened, _ := r.signers.LoadOrStore(key.Kid(), &openKey{sign: sign})
	return opened.(*openKey), nil
}

func (r *Registry) signerFor(ctx context.Context, key *store.SigningKey) aip.Signer {
	return aip.Signer{Public: key.Public, Sign: func(message []byte) (signature []byte, err error) {
		start := time.Now()
		opened, err := r.open(ctx, key)
		if err == nil {
			signature, err = opened.sign(ctx, message)
		}
		if err != nil && ctx.Err() != nil { // the caller left, which says nothing of the signer
			return nil, signerDown(err)
		}
		if opened != nil {
			opened.failing.Store(err != nil)
		}
		if key.Purpose == aip.PurposeLog && errors.Is(err, hsm.ErrUnavailable) {
			r.doubtToken()
		}
		r.metrics.signed(key.Signer, time.Since(start), err)
		if err == nil {
			return signature, nil
		}
		// Another process may have just resealed this key, or ended it and destroyed its private half.
		if (key.Signer == api.SignerSoftware || errors.Is(err, hsm.ErrKeyMissing)) && r.sync(ctx) == nil {
			if now := r.view().keys.byKid(key.Kid()); now != nil && (now.Status != key.Status || !bytes.Equal(now.Sealed, key.Sealed)) {
				return nil, errStale
			}
		}
		return nil, signerDown(err)
	}}
}

// doubtToken marks the token's active keys as failing, until they sign or pass a probe. The log's key
// counts for nothing in the signer's health, yet is often the first to find that the token is down.
func (r *Registry) doubtToken() {
	keys := r.view().keys
	for _, purpose := range rotating {
		key := keys.active(purpose)
		if opened, ok := r.signers.Load(key.Kid()); ok && key.Signer == api.SignerPKCS11 {
			opened.(*openKey).failing.Store(true)
		}
	}
}

// signer returns the active key of a purpose. Whoever commits what it signed calls keys.check.
func (r *Registry) signer(ctx context.Context, keys *keyring, purpose aip.Purpose) aip.Signer {
	key := keys.active(purpose)
	pause(ctx, time.Until(keys.settled[key.Kid()]))
	return r.signerFor(ctx, key)
}

// testKey has key make a signature, and verifies it.
func (r *Registry) testKey(ctx context.Context, key *store.SigningKey) error {
	message := []byte("agentroot key test " + rand.Text()) // can pass for no AID, JWT or checkpoint
	signature, err := r.signerFor(ctx, key).Sign(message)
	if err == nil && !key.Public.Verify(message, signature) {
		return signerDown(errors.New("its test signature does not verify"))
	}
	return err
}

// probeSigners opens every key that may have to sign, and forgets those that never will again.
// It is also what notices that a signer has recovered.
func (r *Registry) probeSigners(ctx context.Context) error {
	keys := r.view().keys
	problem := r.probe(ctx, keys)
	for problem != nil && r.outdated(ctx, keys) {
		keys = r.view().keys
		problem = r.probe(ctx, keys)
	}
	r.signerProblem.Store(&problem)
	return problem
}

func (r *Registry) probe(ctx context.Context, keys *keyring) (problem error) {
	inUse := map[string]bool{}
	for i := range keys.all {
		key := &keys.all[i]
		if key.Status != aip.StatusActive && key.Status != aip.StatusPending {
			r.signers.Delete(key.Kid())
			continue
		}
		if key.Purpose == aip.PurposeLog && key.Signer == api.SignerPKCS11 {
			continue // it has no spare, so a lost token would stop every start for good; the log reports its own trouble
		}
		inUse[key.Signer] = true
		opened, err := r.open(ctx, key)
		if err == nil && opened.failing.Load() {
			err = r.testKey(ctx, key)
		}
		if err != nil && problem == nil {
			problem = fmt.Errorf("the %s %s key %s cannot sign: %w", key.Status, key.Purpose, key.Kid(), err)
		}
	}
	if problem == nil && inUse[api.SignerPKCS11] {
		problem = r.config.Token.Check(ctx)
	}
	if problem == nil && inUse[api.SignerSoftware] {
		// Open keys sign without the master key, but the next rotation, revocation or start needs it.
		if _, err := r.software(ctx); !errors.Is(err, store.ErrUnavailable) {
			problem = err
		}
	}
	return problem
}

func (r *Registry) signerHealthy() bool {
	problem := r.signerProblem.Load() // nil in a local command, which probes nothing
	healthy := problem == nil || *problem == nil
	keys := r.view().keys
	for _, purpose := range rotating {
		if opened, ok := r.signers.Load(keys.active(purpose).Kid()); ok && opened.(*openKey).failing.Load() {
			healthy = false
		}
	}
	return healthy
}
