package certificates

import (
	"slices"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/served"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

// published is what peers trust, at one version of the keys.
type published struct {
	keys        *keyring.Ring
	pem, bundle *served.Document
}

// CACertificates returns the CAs in PEM: the active one, the spare, and those whose certificates may still be valid.
func (s *Service) CACertificates() (*served.Document, error) {
	p, err := s.publish()
	if err != nil {
		return nil, err
	}
	return p.pem, nil
}

// SPIFFEBundle returns the same CAs, and the keys of JWT-SVIDs.
func (s *Service) SPIFFEBundle() (*served.Document, error) {
	p, err := s.publish()
	if err != nil {
		return nil, err
	}
	return p.bundle, nil
}

func (s *Service) publish() (*published, error) {
	v := s.Signing.Publishable()
	if p := s.published.Load(); p != nil && p.keys == v.Keys {
		return p, nil
	}
	if len(v.Keys.CAs) == 0 {
		return nil, signing.ErrNoCA
	}
	// A restore takes the keys' version back, and raises the floor by far more.
	// A spare may sign after JWKSMaxAge, so a peer that refreshes at half of that has time to fail once.
	bundle := svid.Bundle{Sequence: v.Head.RevisionFloor + v.Keys.Version, RefreshHint: max(1, int64(s.Signing.JWKSMaxAge.Seconds()/2))}
	var text []byte
	for _, key := range liveKeys(v.Keys, aip.PurposeX509) {
		der := key.CA.Certificate.Raw
		text = append(text, key.CA.PEM...)
		bundle.Keys = append(bundle.Keys, svid.BundleKey{JWK: key.Public.JWK(), Use: svid.UseX509, Certificates: [][]byte{der}})
	}
	for _, key := range liveKeys(v.Keys, aip.PurposeToken) {
		if key.Public.Algorithm() == aip.P256 { // no JWT-SVID is signed with Ed25519, and go-spiffe would refuse the whole bundle
			bundle.Keys = append(bundle.Keys, svid.BundleKey{JWK: key.Public.JWK(), Use: svid.UseJWT, Kid: key.Kid()})
		}
	}
	body, err := strictjson.Marshal(bundle)
	if err != nil {
		return nil, err
	}
	p := &published{keys: v.Keys, pem: document(text), bundle: document(body)}
	s.published.Store(p)
	return p, nil
}

// liveKeys returns the keys of a purpose that peers must know, the active one first.
func liveKeys(keys *keyring.Ring, purpose aip.Purpose) []*store.SigningKey {
	live := []*store.SigningKey{keys.Active(purpose), keys.Spare(purpose)}
	for i := range slices.Backward(keys.All) {
		if key := &keys.All[i]; key.Purpose == purpose && key.Status == aip.StatusDeprecated {
			live = append(live, key)
		}
	}
	return live
}

func document(body []byte) *served.Document {
	return &served.Document{Body: body, ETag: `"` + jose.Digest(body)[:22] + `"`}
}
