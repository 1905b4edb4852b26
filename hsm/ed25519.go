//go:build cgo

package hsm

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"errors"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/agentroot/agentroot/internal/cryptoki"
)

// From PKCS#11 3.0, which miekg/pkcs11 predates.
const (
	ckkECEdwards           = 0x40
	ckmECEdwardsKeyPairGen = 0x1055
	ckmEdDSA               = 0x1057
)

// ed25519Params are the two ways to name the curve. Some tokens know only one.
var ed25519Params = []string{
	"\x06\x03\x2b\x65\x70", // the OID 1.3.101.112
	"\x13\x0cedwards25519", // a PrintableString
}

func generateEd25519(c *cryptoki.Conn, id []byte) (crypto.PublicKey, error) {
	// Tokens refuse an unknown key type with all sorts of codes, so ask first.
	mechanisms, err := c.Raw.GetMechanismList(c.Slot)
	if err != nil {
		return nil, err
	}
	for _, needed := range []uint{ckmECEdwardsKeyPairGen, ckmEdDSA} {
		if !slices.ContainsFunc(mechanisms, func(m *pkcs11.Mechanism) bool { return m.Mechanism == needed }) {
			return nil, pkcs11.Error(pkcs11.CKR_MECHANISM_INVALID)
		}
	}
	var point []*pkcs11.Attribute
	err = c.Session(func(s pkcs11.SessionHandle) (err error) {
		var handle pkcs11.ObjectHandle
		for _, params := range ed25519Params {
			public, private := templates(id)
			public = append(public, pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, params))
			handle, _, err = c.Raw.GenerateKeyPair(s, mechanism(ckmECEdwardsKeyPairGen), public, private)
			if !refusesCurve(err) {
				break
			}
		}
		if err == nil {
			point, err = c.Raw.GetAttributeValue(s, handle, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_EC_POINT, nil)})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	key := point[0].Value
	if len(key) != ed25519.PublicKeySize { // most tokens wrap it in an OCTET STRING
		key = bytes.TrimPrefix(key, []byte{0x04, ed25519.PublicKeySize})
	}
	return ed25519.PublicKey(key), nil
}

func refusesCurve(err error) bool {
	code, _ := errors.AsType[pkcs11.Error](err)
	return code == pkcs11.CKR_CURVE_NOT_SUPPORTED || code == pkcs11.CKR_DOMAIN_PARAMS_INVALID || code == pkcs11.CKR_ATTRIBUTE_VALUE_INVALID
}

func openEd25519(c *cryptoki.Conn, _ []byte, key pkcs11.ObjectHandle) (signer, error) {
	return func(message []byte) (signature []byte, err error) {
		err = c.Session(func(s pkcs11.SessionHandle) error {
			if err := c.Raw.SignInit(s, mechanism(ckmEdDSA), key); err != nil {
				return err
			}
			signature, err = c.Raw.Sign(s, message)
			return err
		})
		return signature, err
	}, nil
}

func mechanism(m uint) []*pkcs11.Mechanism { return []*pkcs11.Mechanism{pkcs11.NewMechanism(m, nil)} }
