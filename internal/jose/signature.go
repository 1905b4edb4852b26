package jose

import (
	"crypto"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jws"
)

// Signer is a private key, wherever it is kept.
type Signer struct {
	Public PublicKey
	// Sign signs a whole message. An ECDSA signature is r and s, each at the curve's full width.
	Sign func(message []byte) ([]byte, error)
}

// NewSigner wraps a private key.
func NewSigner(key crypto.Signer) (Signer, error) {
	public, err := NewPublicKey(key.Public())
	if err != nil {
		return Signer{}, err
	}
	signer, err := jws.NewSigner(jwa.SignatureAlgorithm(public.algorithm.JWS()))
	if err != nil {
		return Signer{}, err
	}
	return Signer{public, func(message []byte) ([]byte, error) { return signer.Sign(message, key) }}, nil
}

// Verify reports whether signature, in the form that a Signer gives, is the key's over message.
func (k PublicKey) Verify(message, signature []byte) bool {
	suite, ok := suites[k.algorithm]
	if !ok || len(signature) != 2*suite.size {
		return false
	}
	verifier, err := jws.NewVerifier(jwa.SignatureAlgorithm(suite.jws))
	return err == nil && verifier.Verify(message, signature, k.key) == nil
}

// Accepts reports whether alg, from a JOSE header, names this key's algorithm.
func (k PublicKey) Accepts(alg string) bool {
	return alg != "" && (alg == k.algorithm.JWS() || (k.algorithm == Ed25519 && alg == "Ed25519")) // RFC 9864
}
