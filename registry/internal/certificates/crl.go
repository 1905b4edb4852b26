package certificates

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/served"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

// CRLRoute and a CA's kid make the path of its CRL.
const CRLRoute = "/v1/crl/"

// signerRest is how long a CA whose signature failed is left alone, so that strangers' requests cannot drive a failing HSM.
// It is longer than a token that hangs takes to time out, so that requests do not queue up behind it.
const signerRest = 5 * time.Second

// crls holds each CA's last CRL. Only a change of its entries, the start or end of a hold, or its age has it signed again.
type crls struct {
	turn    chan struct{} // the lock, for which a caller that has left stops waiting
	setUp   sync.Once
	revoked revokedSet
	signed  map[string]*crl    // by kid
	failed  map[string]failure // by kid, or by kind of signer if all its keys are out of reach

	joined     *served.Document // all of them, in PEM
	joinedFrom []*served.Document
}

type crl struct {
	*served.Document
	by              *svid.CA
	entries         []x509.RevocationListEntry
	checkedAt       *aip.List // the last list whose entries were found to be these
	version         int64     // of the list that it was signed from
	issued, expires time.Time
}

type failure struct {
	err error
	at  time.Time
}

func (c *crls) lock(ctx context.Context) (unlock func(), err error) {
	c.setUp.Do(func() {
		c.turn = make(chan struct{}, 1)
		c.signed = map[string]*crl{}
		c.failed = map[string]failure{}
	})
	select {
	case c.turn <- struct{}{}:
		return func() { <-c.turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// CRL returns a CA's CRL in DER. It has every revocation that was acknowledged before the call, or before the replica was cut off.
func (s *Service) CRL(ctx context.Context, kid string) (found *served.Document, err error) {
	err = s.withCRLs(ctx, func(v *journal.View) (err error) {
		if v.Keys.CAs[kid] == nil {
			return refusal.New(refusal.NotFound, "ca_not_found", "no CA in the bundle has the kid %.60q, so nothing that it signed is valid", kid)
		}
		found, err = s.currentCRL(ctx, v.Keys.ByKid(kid))
		return err
	})
	return found, err
}

// CRLs returns the CRL of every CA in PEM, as servers take them from a file.
func (s *Service) CRLs(ctx context.Context) (joined *served.Document, err error) {
	err = s.withCRLs(ctx, func(v *journal.View) error {
		var all []*served.Document
		// Any but the active key may be lost without harm to the rest. Without its CRL, servers refuse only what it signed.
		for _, key := range liveKeys(v.Keys, aip.PurposeX509) {
			found, err := s.currentCRL(ctx, key)
			if err == nil {
				all = append(all, found)
			} else if key.Status == aip.StatusActive || errors.Is(err, refusal.ErrStale) {
				return err
			}
		}
		joined = s.crls.join(all)
		return nil
	})
	return joined, err
}

func (c *crls) join(all []*served.Document) *served.Document {
	if !slices.Equal(all, c.joinedFrom) {
		var text []byte
		for _, one := range all {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: one.Body})...)
		}
		c.joined = document(text)
		c.joinedFrom = all
	}
	return c.joined
}

// withCRLs calls read under the lock, with the revoked certificates brought up to the newest list.
func (s *Service) withCRLs(ctx context.Context, read func(*journal.View) error) error {
	return s.RetryStale(ctx, func() error {
		v, err := s.List.Newest(ctx)
		if err != nil {
			return err
		}
		if len(v.Keys.CAs) == 0 {
			return signing.ErrNoCA
		}
		unlock, err := s.crls.lock(ctx)
		if err != nil {
			return err
		}
		defer unlock()
		// Others wait for this work, so it goes on if its caller leaves.
		if err := s.updateRevoked(context.WithoutCancel(ctx), &s.crls.revoked); err != nil {
			return err
		}
		v = s.View()
		maps.DeleteFunc(s.crls.signed, func(kid string, _ *crl) bool { return v.Keys.CAs[kid] == nil })
		return read(v)
	})
}

// currentCRL returns the CRL that key last signed, or signs another. The caller holds the lock.
func (s *Service) currentCRL(ctx context.Context, key *store.SigningKey) (*served.Document, error) {
	c, list, now := s.crls.of(key.Kid()), s.crls.revoked.list, s.Clock.Now()
	entries := c.entries
	if c.checkedAt != list {
		entries = s.crls.revoked.entries(key.Serial)
	}
	sameCA := c.by != nil && c.by.Certificate.Equal(key.CA.Certificate)
	usable := sameCA && now.Before(c.expires) && !clock.Ahead(c.issued, now) &&
		(c.checkedAt == list || slices.EqualFunc(entries, c.entries, sameEntry))
	if usable {
		c.checkedAt = list
	}
	if usable && c.version >= s.crls.revoked.lastHold && list.IssuedAt.Sub(c.issued) < s.ListTTL/3 {
		return c.Document, nil
	}
	der, err := s.signCRL(ctx, key, entries, list)
	if err == nil {
		*c = crl{Document: document(der), by: key.CA, entries: entries, checkedAt: list,
			version: list.Version, issued: list.IssuedAt, expires: list.ExpiresAt}
	} else if !usable { // with the signer down, an older one serves as long as it lacks nothing
		return nil, err
	}
	return c.Document, nil
}

func (s *Service) signCRL(ctx context.Context, key *store.SigningKey, entries []x509.RevocationListEntry, list *aip.List) ([]byte, error) {
	maps.DeleteFunc(s.crls.failed, func(_ string, f failure) bool { return s.Clock.Now().Sub(f.at).Abs() >= signerRest })
	if err := cmp.Or(s.crls.failed[key.Signer].err, s.crls.failed[key.Kid()].err); err != nil {
		return nil, err
	}
	der, err := key.CA.SignCRL(entries, list, s.Signing.SignerFor(context.WithoutCancel(ctx), key))
	switch {
	case errors.Is(err, hsm.ErrUnavailable):
		s.crls.failed[key.Signer] = failure{err: err, at: s.Clock.Now()}
	case err != nil && !errors.Is(err, refusal.ErrStale):
		s.crls.failed[key.Kid()] = failure{err: err, at: s.Clock.Now()}
	}
	return der, err
}

func (c *crls) of(kid string) *crl {
	if c.signed[kid] == nil {
		c.signed[kid] = &crl{}
	}
	return c.signed[kid]
}

func sameEntry(a, b x509.RevocationListEntry) bool {
	return a.SerialNumber.Cmp(b.SerialNumber) == 0 && a.ReasonCode == b.ReasonCode
}
