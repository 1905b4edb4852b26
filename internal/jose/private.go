package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"errors"
	"fmt"
)

// PrivateKey joins the JWK with its private member d. The two halves must belong together.
func (j JWK) PrivateKey(d string) (crypto.Signer, error) {
	public, err := j.PublicKey()
	if err != nil {
		return nil, err
	}
	suite := suites[public.algorithm]
	secret, err := Base64.DecodeString(d)
	if err != nil || len(secret) != suite.size {
		return nil, fmt.Errorf("the JWK's d must be %d bytes in unpadded base64url", suite.size)
	}
	var key crypto.Signer
	if public.algorithm == Ed25519 {
		key = ed25519.NewKeyFromSeed(secret)
	} else if key, err = ecdsa.ParseRawPrivateKey(suite.curve, secret); err != nil {
		return nil, errors.New("the JWK's d is out of range for its curve: generate a new key")
	}
	if derived, err := NewPublicKey(key.Public()); err != nil || derived.thumbprint != public.thumbprint {
		return nil, errors.New("the JWK's private and public halves do not match: export the key again")
	}
	return key, nil
}
