//go:build cgo

package hsm

import (
	"errors"
	"fmt"

	"github.com/miekg/pkcs11"

	"github.com/agentroot/agentroot/internal/cryptoki"
	"github.com/agentroot/agentroot/internal/jose"
)

var errIDTaken = errors.New("the token already has a key with this id")

// A signer signs with one key, for as long as the connection that found it lasts.
type signer func(message []byte) ([]byte, error)

// templates returns the attributes of a key's halves. It leaves no use to the token's defaults.
func templates(id []byte) (public, private []*pkcs11.Attribute) {
	both := func(own ...*pkcs11.Attribute) []*pkcs11.Attribute {
		return append(own,
			pkcs11.NewAttribute(pkcs11.CKA_ID, id),
			pkcs11.NewAttribute(pkcs11.CKA_LABEL, fmt.Sprintf("agentroot-%x", id)),
			pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true))
	}
	return both(
			pkcs11.NewAttribute(pkcs11.CKA_VERIFY, true),
			pkcs11.NewAttribute(pkcs11.CKA_ENCRYPT, false),
			pkcs11.NewAttribute(pkcs11.CKA_WRAP, false),
		), both(
			pkcs11.NewAttribute(pkcs11.CKA_SIGN, true),
			pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
			pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true),
			pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false),
			pkcs11.NewAttribute(pkcs11.CKA_DECRYPT, false),
			pkcs11.NewAttribute(pkcs11.CKA_UNWRAP, false),
			pkcs11.NewAttribute(pkcs11.CKA_DERIVE, false),
		)
}

func generateKey(c *cryptoki.Conn, id []byte, a jose.Algorithm) (jose.PublicKey, error) {
	generate := generateP256
	if a == jose.Ed25519 {
		generate = generateEd25519
	}
	public, err := generate(c, id)
	if err != nil {
		return jose.PublicKey{}, explainUnsupported(err, a)
	}
	return jose.NewPublicKey(public)
}

// explainUnsupported turns a token's refusal of an algorithm into advice.
func explainUnsupported(err error, a jose.Algorithm) error {
	code, _ := errors.AsType[pkcs11.Error](err)
	switch {
	case code != pkcs11.CKR_MECHANISM_INVALID && code != pkcs11.CKR_CURVE_NOT_SUPPORTED && code != pkcs11.CKR_DOMAIN_PARAMS_INVALID:
		return err
	case a == jose.Ed25519:
		return fmt.Errorf("%w: this token has no EdDSA, so use %s (--root-algorithm, --token-algorithm)", ErrUnsupported, jose.P256)
	default:
		return fmt.Errorf("%w: this token has no ECDSA on P-256", ErrUnsupported)
	}
}

// findKey returns the signer of a key, once it has made a signature that public verifies.
func findKey(c *cryptoki.Conn, id []byte, public jose.PublicKey) (signer, error) {
	keyType, open := uint(pkcs11.CKK_EC), openP256
	if public.Algorithm() == jose.Ed25519 {
		keyType, open = ckkECEdwards, openEd25519
	}
	handles, err := c.Find(
		pkcs11.NewAttribute(pkcs11.CKA_ID, id),
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, keyType))
	if err != nil {
		return nil, err
	}
	if len(handles) == 0 {
		return nil, fmt.Errorf("%w: the token has no %s key %x: check --pkcs11-token", ErrKeyMissing, public.Algorithm(), id)
	}
	sign, err := open(c, id, handles[0])
	if err != nil {
		return nil, err
	}
	message := []byte("agentroot key check") // not JSON and not a JWT, so its signature endorses nothing
	signature, err := sign(message)
	if err != nil {
		return nil, explainUnsupported(err, public.Algorithm())
	}
	if !public.Verify(message, signature) {
		return nil, fmt.Errorf("%w: the token's key %x does not match the recorded public key: check --pkcs11-token", ErrKeyMissing, id)
	}
	return sign, nil
}

func requireFree(c *cryptoki.Conn, id []byte) error {
	handles, err := c.Find(pkcs11.NewAttribute(pkcs11.CKA_ID, id))
	if err == nil && len(handles) > 0 {
		return fmt.Errorf("%w: %x", errIDTaken, id)
	}
	return err
}

// destroyKey removes what there is of a key, and says how many halves that was.
func destroyKey(c *cryptoki.Conn, id []byte) (halves int, err error) {
	defer c.Cache.Clear() // the token may give a destroyed key's handle to another
	for _, class := range []uint{pkcs11.CKO_PRIVATE_KEY, pkcs11.CKO_PUBLIC_KEY} {
		handles, err := c.Find(pkcs11.NewAttribute(pkcs11.CKA_ID, id), pkcs11.NewAttribute(pkcs11.CKA_CLASS, class))
		if err != nil {
			return halves, err
		}
		for _, handle := range handles {
			if err := c.Session(func(s pkcs11.SessionHandle) error { return c.Raw.DestroyObject(s, handle) }); err != nil {
				return halves, err
			}
			halves++
		}
	}
	return halves, nil
}
