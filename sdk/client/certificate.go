package client

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"iter"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/svid"
)

// Certificate gets an X.509-SVID for the agent's key. It lasts for ttl at most, or with 0 for as long as the registry allows.
func (i *Identity) Certificate(ctx context.Context, ttl time.Duration) (*api.Certificate, error) {
	held, err := i.certify(ctx, ttl)
	if err != nil {
		return nil, err
	}
	return held.Certificate, nil
}

// A heldCertificate has its key, and its dates on our own clock, which need not agree with the registry's.
type heldCertificate struct {
	*api.Certificate
	pair  tls.Certificate
	key   *crypto.Signer
	asked time.Time
	life  time.Duration
}

func (i *Identity) certify(ctx context.Context, ttl time.Duration) (_ *heldCertificate, err error) {
	if ttl != 0 && ttl < time.Second {
		return nil, fmt.Errorf("a certificate's ttl must be at least a second, and is %v", ttl)
	}
	if err := i.keepAlive(ctx); err != nil {
		return nil, err
	}
	held := &heldCertificate{key: i.key.Load(), asked: i.client.now().Round(0)} // the wall clock runs on while the machine sleeps
	held.Certificate, err = call[api.Certificate](ctx, i.client, request{method: http.MethodPost, path: agentPath(i.id) + "/certificate",
		body: api.CertificateRequest{TTL: int64(ttl.Seconds())}, repeat: harmless,
		sign: func(r *request) (err error) {
			r.bearer, err = i.client.assert(ctx, *held.key, i.id, r.path, "")
			return err
		}})
	if err != nil {
		return nil, err
	}
	var leaf *x509.Certificate
	if leaf, err = svid.ParsePEM([]byte(held.Certificate.Certificate)); err != nil {
		return nil, i.client.unexpected(http.StatusOK, "no certificate")
	}
	held.pair = tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: *held.key, Leaf: leaf}
	held.life = leaf.NotAfter.Sub(leaf.NotBefore) - timing.Skew
	return held, nil
}

// WatchCertificate yields a certificate at once, and another whenever that is needed, until ctx ends: in the last
// third of its life, after RotateKey, and within a minute of a correction or of its CA's end. It also yields each
// failure, after which it carries on.
//
// Where the registry's reads are private, only a client with a reader's credential learns of a correction or a CA's end.
func (i *Identity) WatchCertificate(ctx context.Context, ttl time.Duration) iter.Seq2[*api.Certificate, error] {
	return func(yield func(*api.Certificate, error) bool) {
		i.keepCertified(ctx, ttl, nil, func(held *heldCertificate, err error) bool {
			if err != nil {
				return yield(nil, err)
			}
			return yield(held.Certificate, nil)
		})
	}
}

// keepCertified replaces held, which may be nil, each time that is due.
func (i *Identity) keepCertified(ctx context.Context, ttl time.Duration, held *heldCertificate, yield func(*heldCertificate, error) bool) {
	for failures := 0; ; {
		if held == nil || i.due(ctx, held) {
			next, err := i.certify(ctx, ttl)
			if ctx.Err() != nil || !yield(next, err) {
				return
			}
			failures++
			if err == nil {
				held = next
				failures = 0
			}
		}
		if !timing.Pause(ctx, nextLook(held, failures, i.client.now())) {
			return
		}
	}
}

// nextLook returns the pause after so many failures in a row. It never sleeps through much of a short life that is not over.
func nextLook(held *heldCertificate, failures int, now time.Time) time.Duration {
	pause := time.Minute
	if failures > 0 {
		pause = min(pause, time.Second<<min(failures, 6))
	}
	if held != nil && (failures == 0 || now.Sub(held.asked) < held.life) {
		pause = min(pause, max(held.life/12, 250*time.Millisecond))
	}
	return pause
}

func (i *Identity) due(ctx context.Context, held *heldCertificate) bool {
	// Dates are rounded down to a second.
	if held.key != i.key.Load() || i.client.now().Sub(held.asked) >= (held.life-time.Second)*2/3 {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	verdict, err := call[api.Verdict](ctx, i.client, request{method: http.MethodPost, path: "/v1/verify", repeat: harmless,
		body: api.Verify{Certificate: held.Certificate.Certificate}})
	return err == nil && !verdict.Valid
}

// TLSConfig returns a configuration that presents the agent's certificate, as a client or as a server. It gets the
// first one now, and renews it as WatchCertificate does until ctx ends, so no handshake waits for the registry.
//
// It says nothing of whom to trust: set RootCAs, or pass it to a verifier.CertificateVerifier. Give it
// no ClientSessionCache, since a resumed session goes on under the certificate that it began with.
func (i *Identity) TLSConfig(ctx context.Context) (*tls.Config, error) {
	first, err := i.certify(ctx, 0)
	if err != nil {
		return nil, err
	}
	var (
		current atomic.Pointer[heldCertificate]
		failure atomic.Pointer[error]
	)
	current.Store(first)
	go func() {
		i.keepCertified(ctx, 0, first, func(held *heldCertificate, err error) bool {
			if err == nil {
				current.Store(held)
			}
			failure.Store(&err)
			return true
		})
		failure.Store(new(fmt.Errorf("the context of TLSConfig has ended: %w", ctx.Err())))
	}()
	present := func() (*tls.Certificate, error) {
		held := current.Load()
		if err := failure.Load(); err != nil && *err != nil && i.client.now().Sub(held.asked) >= held.life {
			return nil, fmt.Errorf("the agent's certificate has expired, and was not renewed: %w", *err)
		}
		return &held.pair, nil
	}
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return present() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return present() },
	}, nil
}
