// Package verifier checks agents' tokens and identity documents without a round trip to the registry.
// It keeps the registry's keys and revocations in memory, and follows their changes in the background.
//
// An error that is an *aip.Error is a verdict on what was presented, and errors.Is matches its aip.Code.
// An error that matches ErrUnavailable means that the verifier cannot know. Refuse the caller in both cases.
package verifier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
)

// ErrUnavailable marks a check that reached no verdict: the revocation list has expired (the error then also
// matches aip.ListExpired), the registry could not be asked about a key, or the nonce store failed.
var ErrUnavailable = errors.New("the verifier cannot decide")

// maxWait bounds how long a check waits for the registry, whatever its context allows.
const maxWait = 10 * time.Second

// Verifier checks tokens and AIDs. It is safe for concurrent use.
type Verifier struct {
	config
	registry *registry      // nil when offline
	complain rate.Sometimes // keeps an outage from logging each request

	held    atomic.Pointer[state]
	writing sync.Mutex         // orders the changes to held; checks never take it
	restart context.CancelFunc // ends the follower's round; guarded by writing
	refetch chan chan error    // asks for the JWKS, and names where to answer
	file    *stateFile         // nil without WithStateFile
	watches watches

	memo    aip.Memo
	logKeys sync.Map // a configured translog.Key → the translog.Chain from it to the key that is now trusted

	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// New fetches the JWKS and the revocation list from the registry, and keeps them fresh until Close.
// ctx bounds the first fetches alone. audience is what tokens must be for: with an empty one, no token passes.
func New(ctx context.Context, registryURL, audience string, opts ...Option) (*Verifier, error) {
	v, err := newVerifier(audience, opts)
	if err != nil {
		return nil, err
	}
	if v.registry, err = newRegistry(registryURL, &v.config); err == nil {
		err = v.start(ctx)
	}
	if err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

func (v *Verifier) start(ctx context.Context) error {
	saved, resumed := v.resume()
	keys := &keyFollower{Verifier: v, maxAge: v.pollInterval} // until a JWKS gives its own
	lists := &listFollower{Verifier: v}
	err := keys.fetch(ctx, false)
	v.running.Go(keys.run)
	if err == nil {
		err = lists.poll(ctx, !resumed)
	}
	switch expiry := saved.expiresAt.Format(time.RFC3339); {
	case err != nil && resumed && ctx.Err() == nil:
		v.log.Warn("the registry is away: starting on the saved keys and revocations", "version", saved.version, "until", expiry, "error", err)
	case err != nil && !resumed && saved.signer != "":
		return fmt.Errorf("%w; and the saved revocation list expired at %s", err, expiry)
	case err != nil:
		return err
	case v.Version() < saved.version:
		v.log.Warn("the registry's revocation list is older than the saved one, which has expired: revocations may have been lost",
			"version", v.Version(), "saved_version", saved.version)
	}
	if err := v.checkExpiry(v.held.Load()); err != nil {
		return err
	}
	v.running.Go(lists.run)
	return nil
}

// Offline makes a verifier from a saved JWKS and a saved full list. It uses no network, and so works until
// the list expires. With AllowExpiredList it works for ever, and the list may be nil: nothing is then revoked.
func Offline(jwks, list []byte, audience string, opts ...Option) (*Verifier, error) {
	v, err := newVerifier(audience, opts)
	if err != nil {
		return nil, err
	}
	if err := v.takeKeys(jwks); err != nil {
		return nil, err
	}
	if list == nil && v.allowExpired {
		return v, nil
	}
	if _, err := v.takeList(v.life, bytes.NewReader(list)); errors.Is(err, errNeedFull) {
		return nil, errors.New("the revocation list is a delta: save the full list, from /v1/revocations")
	} else if err != nil {
		return nil, fmt.Errorf("the revocation list is refused: %w", err)
	}
	if err := v.checkExpiry(v.held.Load()); err != nil {
		return nil, err
	}
	return v, nil
}

func newVerifier(audience string, opts []Option) (*Verifier, error) {
	c, err := newConfig(audience, opts)
	if err != nil {
		return nil, err
	}
	v := &Verifier{config: c, refetch: make(chan chan error), restart: func() {}}
	v.complain.Interval = 10 * time.Second
	v.life, v.stop = context.WithCancel(context.Background())
	v.held.Store(&state{})
	return v, nil
}

// Close stops the background work, and waits for it. Every later check fails, and the middleware's open requests end.
func (v *Verifier) Close() error {
	v.stop()
	v.watches.wake()
	v.running.Wait()
	if v.registry != nil && v.client == nil { // the connections are its own
		v.registry.client.CloseIdleConnections()
	}
	return nil
}

// Version returns the version of the revocation list that the verifier holds.
func (v *Verifier) Version() int64 { return v.held.Load().version }

// ValidUntil returns when the revocation list that the verifier holds expires. While it holds none, that is the zero time.
func (v *Verifier) ValidUntil() time.Time { return v.held.Load().expiresAt }

// VerifyToken checks a token in AIP's order, and last spends its nonce, so that it passes once.
// checks add to those that the verifier was made with.
func (v *Verifier) VerifyToken(ctx context.Context, token string, checks ...Check) (*aip.Token, error) {
	want := v.expect(checks)
	var (
		claims *aip.Token
		nonce  *aip.Nonce
	)
	err := v.check(ctx, func(trust aip.Trust) (err error) {
		claims, nonce, err = trust.VerifyToken(token, want, v.now())
		return err
	}, func() string { return jwtKeyID(token) })
	if err == nil && nonce != nil {
		nonce.Owner = nonceOwner(claims.AgentID, claims.Workload)
		err = v.spend(ctx, *nonce)
	}
	if err != nil {
		return nil, err
	}
	return claims, nil
}

// VerifyAID checks an identity document's signature, then revocation, then expiry.
func (v *Verifier) VerifyAID(ctx context.Context, document []byte) (*aip.AID, error) {
	var aid *aip.AID
	err := v.check(ctx, func(trust aip.Trust) (err error) {
		aid, err = trust.VerifyAID(document, v.now())
		return err
	}, func() string {
		if unchecked, err := aip.ParseAID(document); err == nil {
			return unchecked.RegistryKeyID
		}
		return ""
	})
	return aid, err
}

func jwtKeyID(compact string) string {
	if jwt, err := jose.ParseJWT(compact); err == nil {
		return jwt.Header.Kid
	}
	return ""
}

// check runs verify, and runs it again after fetching the JWKS if the signer, kid, may be a new key.
func (v *Verifier) check(ctx context.Context, verify func(aip.Trust) error, kid func() string) error {
	for fetched := 0; ; fetched++ {
		trust, err := v.trust(ctx)
		if err != nil {
			return err
		}
		if err = verify(trust); v.registry == nil || !errors.Is(err, aip.KeyUnknown) {
			return err
		}
		// A spare earns a second fetch: the first may have reached a replica just before the rotation did.
		key, known := trust.Keys[kid()]
		if retry := (!known && fetched < 1) || (key.Status == aip.StatusPending && fetched < 2); !retry {
			return err
		}
		if err := v.refetchKeys(ctx); err != nil {
			return fmt.Errorf("%w: the signing key may be new, and %w", ErrUnavailable, err)
		}
	}
}

// trust returns the keys and revocations if they can be relied on. Every kind of check starts here.
func (v *Verifier) trust(ctx context.Context) (aip.Trust, error) {
	s := v.held.Load()
	if s.awaited != nil {
		select {
		case <-s.awaited.Done():
		case <-ctx.Done():
		}
		s = v.held.Load()
	}
	switch {
	case v.life.Err() != nil:
		return aip.Trust{}, fmt.Errorf("%w: it is closed", ErrUnavailable)
	case s.awaited != nil:
		return aip.Trust{}, fmt.Errorf("%w: the key that signed its revocation list is withdrawn, and no new list has come", ErrUnavailable)
	}
	return aip.Trust{Keys: s.Keys, Revocations: s.Revocations, Memo: &v.memo}, v.checkExpiry(s)
}

func (v *Verifier) checkExpiry(s *state) error {
	if v.allowExpired || v.now().Before(s.expiresAt) {
		return nil
	}
	return fmt.Errorf("%w: %w: the revocation list expired at %s: fetch a current one, and check the clock",
		ErrUnavailable, aip.ListExpired, s.expiresAt.Format(time.RFC3339))
}

func (v *Verifier) spend(ctx context.Context, nonce aip.Nonce) error {
	switch fresh, err := v.nonces.Spend(ctx, nonce, v.now()); {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case !fresh:
		return &aip.Error{Code: aip.ReplayDetected, Detail: "it was used before: a token passes once, and so does each DPoP proof"}
	}
	return nil
}
