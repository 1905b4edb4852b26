package verifier

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
)

const (
	bundlePath = "/v1/spiffe/bundle"
	theBundle  = "the SPIFFE bundle"
)

// CertificateVerifier checks agents' X.509 certificates against the registry's bundle and the live revocation list.
// A certificate says who calls, and grants nothing: the verifier's audience and Checks are for tokens, and do not apply.
// It is safe for concurrent use.
type CertificateVerifier struct {
	verifier *Verifier
	cas      atomic.Pointer[svid.CAs]
	refetch  chan chan error

	// Only fetch uses these, and one runs at a time.
	etag     string
	sequence int64
	hint     time.Duration
}

// Certificates fetches the registry's bundle, and keeps it fresh until Close. ctx bounds the first fetch alone.
func (v *Verifier) Certificates(ctx context.Context) (*CertificateVerifier, error) {
	if v.registry == nil {
		return nil, errors.New("an offline verifier has no bundle: check a certificate with svid.ParseBundle and CAs.Verify")
	}
	c := &CertificateVerifier{verifier: v, refetch: make(chan chan error)}
	if err := c.fetch(ctx, false); err != nil {
		return nil, err
	}
	v.running.Go(func() { v.refresh(theBundle, c.refetch, &c.hint, c.fetch) })
	return c, nil
}

func (c *CertificateVerifier) fetch(ctx context.Context, _ bool) error {
	body, answer, err := c.verifier.registry.fetch(ctx, bundlePath, http.Header{}, c.etag, maxJWKSSize)
	if refused, ok := errors.AsType[*refusal](err); ok && refused.code == "ca_not_enabled" { // as after a restore from before it was
		c.cas.Store(&svid.CAs{})
		c.etag = ""
	}
	if err != nil || body == nil {
		return err
	}
	bundle, cas, err := svid.ParseBundle(body)
	if err != nil {
		return fmt.Errorf("%s: %w", c.verifier.registry.base+bundlePath, err)
	}
	if bundle.Sequence >= c.sequence { // a replica that lags must not bring a CA back
		c.cas.Store(&cas)
		c.etag = answer.Get("ETag")
		c.sequence = bundle.Sequence
		c.hint = time.Duration(min(max(bundle.RefreshHint, 1), 3600)) * time.Second
	}
	return nil
}

// Verify checks a certificate's signature, then revocation, then its dates. Anyone may have
// a copy of a certificate: give it one from a TLS handshake, which shows who holds the key.
func (c *CertificateVerifier) Verify(ctx context.Context, leaf *x509.Certificate) (*svid.Identity, error) {
	id, err := c.verifyHeld(ctx, leaf)
	if !errors.Is(err, aip.KeyUnknown) {
		return id, err
	}
	if err := c.verifier.askFor(ctx, theBundle, c.refetch); err != nil {
		return nil, fmt.Errorf("%w: the CA may be new, and %w", ErrUnavailable, err)
	}
	return c.verifyHeld(ctx, leaf)
}

func (c *CertificateVerifier) verifyHeld(ctx context.Context, leaf *x509.Certificate) (*svid.Identity, error) {
	trust, err := c.verifier.trust(ctx)
	if err != nil {
		return nil, err
	}
	return c.cas.Load().Verify(leaf, trust.Revocations, c.verifier.now())
}

// stillStands is the check of a request that a certificate has opened. As with a token, its expiry does not count.
func (c *CertificateVerifier) stillStands(leaf *x509.Certificate, id *svid.Identity) func(aip.Trust) error {
	return func(trust aip.Trust) error {
		if err := id.Check(trust.Revocations, id.IssuedAt); err != nil {
			return err
		}
		if c.cas.Load().IssuerOf(leaf) == nil {
			return &aip.Error{Code: aip.KeyUnknown, Detail: "the certificate's CA has left the registry's bundle"}
		}
		return nil
	}
}
