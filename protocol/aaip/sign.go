package aaip

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// Sign returns the grant as a delegation document, in canonical form. key must be Ed25519, and takes the
// place of IssuerKey. Left empty, ID is random, the identities' types follow from their ids, IssuedAt is now,
// and NotBefore is a minute earlier, for verifiers whose clocks run behind.
func (g Grant) Sign(key crypto.Signer, now time.Time) ([]byte, error) {
	public, ok := key.Public().(ed25519.PublicKey)
	if !ok {
		return nil, errors.New("a delegation is signed with Ed25519, and this key is of another algorithm: use an Ed25519 key")
	}
	issued := cmp.Or(g.IssuedAt, now.Truncate(time.Second))
	start := cmp.Or(g.NotBefore, issued.Add(-time.Minute))
	if !g.ExpiresAt.After(start) || !g.ExpiresAt.After(issued) {
		return nil, malformed("delegation.expires_at", "must be later than issued_at and not_before")
	}
	if len(g.Constraints) == 0 {
		g.Constraints = json.RawMessage("{}") // the reference library cannot load a delegation without the member
	}
	if e, ok := errors.AsType[*strictjson.Error](strictjson.ExactNumbers(g.Constraints)); ok {
		return nil, malformed(constraintsPath+e.Field, e.Problem)
	}
	doc := document{Version: version, Delegation: &payload{
		ID:          cmp.Or(g.ID, "del_"+rand.Text()),
		Issuer:      issuer{g.Issuer.typed(), hex.EncodeToString(public)},
		Subject:     g.Subject.typed(),
		Scope:       g.Scope,
		Constraints: g.Constraints,
		IssuedAt:    stamp(issued),
		ExpiresAt:   stamp(g.ExpiresAt),
		NotBefore:   stamp(start),
	}}
	text, err := strictjson.Canonical(doc)
	if err != nil {
		return nil, refuse(InvalidDelegation, "the delegation cannot be written as JSON: %v", err)
	}
	signature, err := key.Sign(rand.Reader, text, crypto.Hash(0))
	if err != nil {
		return nil, fmt.Errorf("signing the delegation: %w", err)
	}
	doc.Signature = hex.EncodeToString(signature)
	// Written in the form that was signed, it verifies under either reading of section 3.3.
	if text, err = strictjson.Canonical(doc); err != nil {
		return nil, err
	}
	if _, err := Parse(text); err != nil {
		return nil, err
	}
	return text, nil
}
