//go:build cgo

package hsm

import (
	"crypto"
	"crypto/elliptic"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ThalesGroup/crypto11"
	"github.com/miekg/pkcs11"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/agentroot/agentroot/internal/cryptoki"
)

func generateP256(c *cryptoki.Conn, id []byte) (crypto.PublicKey, error) {
	publicTemplate, privateTemplate := templates(id)
	public, private := crypto11.NewAttributeSet(), crypto11.NewAttributeSet()
	public.AddIfNotPresent(publicTemplate)
	private.AddIfNotPresent(privateTemplate)
	key, err := c.Crypto11.GenerateECDSAKeyPairWithAttributes(public, private, elliptic.P256())
	if err != nil {
		return nil, err
	}
	return key.Public(), nil
}

func openP256(c *cryptoki.Conn, id []byte, _ pkcs11.ObjectHandle) (signer, error) {
	keys, err := c.Crypto11.FindKeyPairs(id, nil)
	if err != nil {
		return nil, err
	}
	if len(keys) == 0 {
		if err := c.Probe(); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%w: the token has only one half of key %x", ErrKeyMissing, id)
	}
	return func(message []byte) ([]byte, error) {
		digest := sha256.Sum256(message)
		der, err := keys[0].Sign(nil, digest[:], crypto.SHA256)
		if err != nil {
			return nil, err
		}
		return fixedWidth(der)
	}, nil
}

// fixedWidth turns a DER signature, whose numbers have no leading zeros, into 32 bytes each of r and s.
func fixedWidth(der []byte) ([]byte, error) {
	input := cryptobyte.String(der)
	var numbers cryptobyte.String
	var r, s []byte
	if !input.ReadASN1(&numbers, asn1.SEQUENCE) || !numbers.ReadASN1Integer(&r) || !numbers.ReadASN1Integer(&s) || len(r) > 32 || len(s) > 32 {
		return nil, errors.New("the token's signature is not one of P-256")
	}
	signature := make([]byte, 64)
	copy(signature[32-len(r):], r)
	copy(signature[64-len(s):], s)
	return signature, nil
}
