// Package jose holds the keys, signatures and compact JWTs that every protocol here shares.
// It is the only package that imports jwx.
package jose

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
)

// Algorithm names a kind of key, as AIP spells it.
type Algorithm string

// The algorithms of AIP.
const (
	Ed25519 Algorithm = "ed25519"
	P256    Algorithm = "ecdsa-p256"
	P384    Algorithm = "ecdsa-p384"
)

var suites = map[Algorithm]struct {
	jws, crv string
	curve    elliptic.Curve
	size     int // of a coordinate, and of half a signature
}{
	Ed25519: {"EdDSA", "Ed25519", nil, 32},
	P256:    {"ES256", "P-256", elliptic.P256(), 32},
	P384:    {"ES384", "P-384", elliptic.P384(), 48},
}

// JWS returns the algorithm's name in a JOSE header.
func (a Algorithm) JWS() string { return suites[a].jws }

// Base64 is the one encoding of JOSE: URL-safe, unpadded, with no spare bits.
var Base64 = base64.RawURLEncoding.Strict()

var errAlgorithm = errors.New("the key's algorithm is not supported: use Ed25519, P-256 or P-384")

// Generate makes a private key.
func Generate(a Algorithm) (crypto.Signer, error) {
	switch suite, ok := suites[a]; {
	case !ok:
		return nil, errAlgorithm
	case a == Ed25519:
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	default:
		return ecdsa.GenerateKey(suite.curve, rand.Reader)
	}
}

// PublicKey is a key that has passed every check. The zero value verifies nothing.
type PublicKey struct {
	algorithm  Algorithm
	key        crypto.PublicKey
	jwk        JWK
	thumbprint string
}

// JWK holds the public members of a key, and has no room for private ones.
type JWK struct {
	Kty string `json:"kty"`
	Crv string `json:"crv"`
	X   string `json:"x"`
	Y   string `json:"y,omitempty"`
}

// NewPublicKey checks key, and refuses other algorithms and points for which anyone could sign.
func NewPublicKey(key crypto.PublicKey) (PublicKey, error) {
	k := PublicKey{key: key}
	switch key := key.(type) {
	case ed25519.PublicKey:
		point, err := new(edwards25519.Point).SetBytes(key)
		if err != nil {
			return PublicKey{}, errors.New("the key is not a point on the Ed25519 curve: generate a new key")
		}
		if new(edwards25519.Point).MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1 {
			return PublicKey{}, errors.New("the key is a small-order point, for which anyone can sign: generate a new key")
		}
		// y must be reduced. The other way to be non-canonical needs x = 0, which is of small order.
		if y, err := new(field.Element).SetBytes(key); err != nil || !bytes.Equal(y.Bytes()[:31], key[:31]) {
			return PublicKey{}, errors.New("the key is not a canonical Ed25519 point: generate a new key")
		}
		k.algorithm, k.jwk = Ed25519, JWK{Kty: "OKP", Crv: "Ed25519", X: Base64.EncodeToString(key)}
	case *ecdsa.PublicKey:
		if k.algorithm = algorithmOf(key.Params().Name); k.algorithm == "" {
			return PublicKey{}, errAlgorithm
		}
		point, err := key.Bytes()
		if err != nil {
			return PublicKey{}, errors.New("the key is not a point on its curve: generate a new key")
		}
		x, y := point[1:1+len(point)/2], point[1+len(point)/2:]
		k.jwk = JWK{"EC", key.Params().Name, Base64.EncodeToString(x), Base64.EncodeToString(y)}
	default:
		return PublicKey{}, errAlgorithm
	}
	// RFC 7638, section 3.2. None of the values needs escaping.
	members := `{"crv":"` + k.jwk.Crv + `","kty":"` + k.jwk.Kty + `","x":"` + k.jwk.X
	if k.jwk.Y != "" {
		members += `","y":"` + k.jwk.Y
	}
	k.thumbprint = Digest([]byte(members + `"}`))
	return k, nil
}

func algorithmOf(crv string) Algorithm {
	for a, suite := range suites {
		if suite.crv == crv {
			return a
		}
	}
	return ""
}

// PublicKey checks the JWK and returns its key.
func (j JWK) PublicKey() (PublicKey, error) {
	a := algorithmOf(j.Crv)
	if a == "" || (a == Ed25519 && j.Kty != "OKP") || (a != Ed25519 && j.Kty != "EC") {
		return PublicKey{}, errAlgorithm
	}
	suite := suites[a]
	x, errX := Base64.DecodeString(j.X)
	y, errY := Base64.DecodeString(j.Y)
	if errX != nil || errY != nil || len(x) != suite.size || (a != Ed25519 && len(y) != suite.size) {
		return PublicKey{}, fmt.Errorf("the JWK's coordinates must each be %d bytes in unpadded base64url", suite.size)
	}
	if a == Ed25519 {
		return NewPublicKey(ed25519.PublicKey(x))
	}
	key, err := ecdsa.ParseUncompressedPublicKey(suite.curve, slices.Concat([]byte{4}, x, y))
	if err != nil {
		return PublicKey{}, errors.New("the key is not a point on its curve: generate a new key")
	}
	return NewPublicKey(key)
}

// ed25519Prefix is all of a SubjectPublicKeyInfo but the key (RFC 8410). It spares most registrations the ASN.1 library.
const ed25519Prefix = "\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"

// ParseUnchecked reads a SubjectPublicKeyInfo of any algorithm.
func ParseUnchecked(der []byte) (crypto.PublicKey, error) {
	if key, ok := bytes.CutPrefix(der, []byte(ed25519Prefix)); ok && len(key) == ed25519.PublicKeySize {
		return ed25519.PublicKey(bytes.Clone(key)), nil
	}
	return x509.ParsePKIXPublicKey(der)
}

// ParseDER reads a SubjectPublicKeyInfo, and checks the key.
func ParseDER(der []byte) (PublicKey, error) {
	key, err := ParseUnchecked(der)
	if err != nil {
		return PublicKey{}, err
	}
	return NewPublicKey(key)
}

// Algorithm returns the kind of the key.
func (k PublicKey) Algorithm() Algorithm { return k.algorithm }

// Crypto returns an ed25519.PublicKey or an *ecdsa.PublicKey.
func (k PublicKey) Crypto() crypto.PublicKey { return k.key }

// JWK returns the key's public members.
func (k PublicKey) JWK() JWK { return k.jwk }

// Thumbprint returns the key's RFC 7638 thumbprint.
func (k PublicKey) Thumbprint() string { return k.thumbprint }

// DER returns the key as a SubjectPublicKeyInfo.
func (k PublicKey) DER() []byte {
	if key, ok := k.key.(ed25519.PublicKey); ok {
		return append([]byte(ed25519Prefix), key...)
	}
	der, _ := x509.MarshalPKIXPublicKey(k.key) // cannot fail for a checked key
	return der
}

// PEM returns the key in the normal form of AIDs.
func (k PublicKey) PEM() string {
	if k.algorithm == Ed25519 { // one line
		return "-----BEGIN PUBLIC KEY-----\n" + base64.StdEncoding.EncodeToString(k.DER()) + "\n-----END PUBLIC KEY-----\n"
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: k.DER()}))
}

// Digest returns the SHA-256 of data in base64url.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return Base64.EncodeToString(sum[:])
}
