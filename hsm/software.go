package hsm

import (
	"context"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/agentroot/agentroot/internal/jose"
)

// A sealed key is stored, so its format is fixed: this version byte, a 12-byte nonce, and the key
// in PKCS #8 under AES-256-GCM. The cipher's key is HKDF-SHA-256 of the master key with sealPurpose.
// The additional data is the version byte, the id's 32 digits and the SubjectPublicKeyInfo.
const (
	sealVersion = 1
	sealPurpose = "agentroot sealed key v1"
)

// Software is a [Keystore] that holds nothing itself: the caller stores each key's sealed form.
type Software struct {
	aead func() cipher.AEAD // a function, so that printing a Software shows no key schedule
}

// NewSoftware returns the keystore of a master key.
func NewSoftware(master MasterKey) *Software {
	block, err := aes.NewCipher(master.derive(sealPurpose, 32))
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // only for a cipher other than AES
	}
	return &Software{func() cipher.AEAD { return aead }}
}

// Generate implements [Keystore].
func (s *Software) Generate(_ context.Context, id string, a jose.Algorithm) (Key, error) {
	if _, err := checkKey(id, a); err != nil {
		return Key{}, err
	}
	private, err := jose.Generate(a)
	if err != nil {
		return Key{}, err
	}
	return s.Import(id, private)
}

// Import seals an existing private key.
func (s *Software) Import(id string, key crypto.Signer) (Key, error) {
	public, err := jose.NewPublicKey(key.Public())
	if err != nil {
		return Key{}, fmt.Errorf("%w: a signing key is a valid %s or %s key", ErrUnsupported, jose.Ed25519, jose.P256)
	}
	if _, err := checkKey(id, public.Algorithm()); err != nil {
		return Key{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return Key{}, fmt.Errorf("the private key cannot be sealed: %w", err)
	}
	defer clear(der)
	sealed := Key{ID: id, Public: public}
	sealed.Sealed = s.aead().Seal([]byte{sealVersion}, nil, der, sealed.binding())
	if _, err := s.unseal(sealed); err != nil { // never hand back a key that will not open
		return Key{}, err
	}
	return sealed, nil
}

// Open implements [Keystore]. A key sealed under another master key is [ErrKeyMissing].
func (s *Software) Open(_ context.Context, key Key) (SignFunc, error) {
	private, err := s.unseal(key)
	if err != nil {
		return nil, err
	}
	signer, err := jose.NewSigner(private)
	if err != nil {
		return nil, err
	}
	return func(_ context.Context, message []byte) ([]byte, error) { return signer.Sign(message) }, nil
}

// Destroy implements [Keystore]. The caller destroys a software key by deleting its sealed form.
func (*Software) Destroy(_ context.Context, id string) error {
	_, err := parseID(id)
	return err
}

// Reseal returns key sealed under the master key of to.
func (s *Software) Reseal(key Key, to *Software) (Key, error) {
	private, err := s.unseal(key)
	if err != nil {
		return Key{}, err
	}
	return to.Import(key.ID, private)
}

func (s *Software) unseal(key Key) (crypto.Signer, error) {
	if len(key.Sealed) == 0 {
		return nil, fmt.Errorf("%w: key %s has no sealed form", ErrKeyMissing, key.ID)
	}
	if key.Sealed[0] != sealVersion {
		return nil, fmt.Errorf("%w: key %s is sealed in format %d, which needs a newer registry", ErrKeyMissing, key.ID, key.Sealed[0])
	}
	der, err := s.aead().Open(nil, nil, key.Sealed[1:], key.binding())
	if err != nil {
		return nil, fmt.Errorf("%w: key %s was sealed under another master key, or its record was altered: check --master-key-file", ErrKeyMissing, key.ID)
	}
	defer clear(der)
	parsed, _ := x509.ParsePKCS8PrivateKey(der) // nil on failure
	if private, ok := parsed.(crypto.Signer); ok {
		if public, err := jose.NewPublicKey(private.Public()); err == nil && public.Thumbprint() == key.Public.Thumbprint() {
			return private, nil
		}
	}
	return nil, fmt.Errorf("%w: the private half of key %s does not match its public half", ErrKeyMissing, key.ID)
}

func (k Key) binding() []byte {
	return slices.Concat([]byte{sealVersion}, []byte(k.ID), k.Public.DER())
}
