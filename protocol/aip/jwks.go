package aip

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// Purpose says what a signing key may sign. A signature by a key of another purpose is invalid.
type Purpose string

// The purposes of signing keys.
const (
	PurposeRoot  Purpose = "root"  // AIDs and revocation lists
	PurposeToken Purpose = "token" // tokens
	PurposeLog   Purpose = "log"   // checkpoints; never in the JWKS
	PurposeX509  Purpose = "x509"  // certificates and CRLs; never in the JWKS
)

// KeyStatus is a state in PEAC's life of a key. Only active and deprecated keys verify.
type KeyStatus string

// The states of a key.
const (
	StatusPending    KeyStatus = "pending"
	StatusActive     KeyStatus = "active"
	StatusDeprecated KeyStatus = "deprecated"
	StatusRetired    KeyStatus = "retired"
	StatusRevoked    KeyStatus = "revoked"
)

// Verifies reports whether a key in this state vouches for what it signed.
func (s KeyStatus) Verifies() bool { return s == StatusActive || s == StatusDeprecated }

// JWKS is the registry's key set, or an agent's key directory.
type JWKS struct {
	Keys []PublishedKey `json:"keys"`
}

// PublishedKey is one entry of a JWKS.
type PublishedKey struct {
	JWK
	Kid          string     `json:"kid"`
	Alg          string     `json:"alg"`
	Use          string     `json:"use"`
	Purpose      Purpose    `json:"aip:purpose,omitempty"`
	Status       KeyStatus  `json:"peac:status"`
	ValidFrom    *time.Time `json:"peac:valid_from"`
	DeprecatedAt *time.Time `json:"peac:deprecated_at"`
	RevokedAt    *time.Time `json:"peac:revoked_at"`
}

// Publish returns the JWKS entry of key, without its dates.
func Publish(key PublicKey, purpose Purpose, status KeyStatus) PublishedKey {
	return PublishedKey{JWK: key.JWK(), Kid: key.Thumbprint(), Alg: key.Algorithm().JWS(), Use: "sig", Purpose: purpose, Status: status}
}

// SigningKey is one of the registry's keys, ready to verify with.
type SigningKey struct {
	Public    PublicKey
	Purpose   Purpose
	Status    KeyStatus
	ValidFrom time.Time // zero where the JWKS does not say
}

// KeySet holds signing keys by kid.
type KeySet map[string]SigningKey

// ParseKeySet reads the registry's JWKS.
func ParseKeySet(data []byte) (KeySet, error) {
	var jwks JWKS
	if err := strictjson.Unmarshal(data, &jwks); err != nil {
		return nil, fmt.Errorf("not a JWKS: %w", err)
	}
	set := KeySet{}
	for _, entry := range jwks.Keys {
		// RFC 7517, section 5: a key that is not understood does not spoil the others.
		if key, err := entry.PublicKey(); err == nil && key.Thumbprint() == entry.Kid && entry.Purpose != "" {
			set[entry.Kid] = SigningKey{key, entry.Purpose, entry.Status, *cmp.Or(entry.ValidFrom, &time.Time{})}
		}
	}
	if len(set) == 0 {
		return nil, errors.New("the JWKS holds none of a registry's signing keys: fetch it from /.well-known/jwks.json")
	}
	return set, nil
}

// Trust is what a verifier knows. KeyUnknown from any of its checks means that a newer JWKS may help.
type Trust struct {
	Keys        KeySet
	Revocations *Revocations // nil holds nothing
	Memo        *Memo        // nil verifies each signature anew
}

func (t Trust) signingKey(kid string, purpose Purpose) (PublicKey, error) {
	if err := t.Revocations.CheckSigningKey(kid); err != nil {
		return PublicKey{}, err
	}
	switch key, ok := t.Keys[kid]; {
	case !ok:
		return PublicKey{}, refuse(KeyUnknown, "the signing key %.50q is not in the registry's JWKS", kid)
	case key.Purpose != purpose:
		return PublicKey{}, refuse(SignatureInvalid, "it is signed by a %s key, and needs a %s key", key.Purpose, purpose)
	case key.Status == StatusRevoked:
		return PublicKey{}, refuse(KeyRevoked, "the signing key %s is revoked", kid)
	case !key.Status.Verifies():
		return PublicKey{}, refuse(KeyUnknown, "the signing key %s is %s, and verifies nothing", kid, key.Status)
	default:
		return key.Public, nil
	}
}
