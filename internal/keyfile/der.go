package keyfile

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/agentroot/agentroot/internal/jose"
)

const oidEC = "1.2.840.10045.2.1"

// The algorithms and curves that people may bring, by OID. The supported ones have no name here.
var otherAlgorithms = map[string]string{
	"1.3.101.112": "", "1.2.840.10045.3.1.7": "", "1.3.132.0.34": "",
	"1.2.840.113549.1.1.1": "RSA", "1.2.840.113549.1.1.10": "RSA-PSS", "1.2.840.10040.4.1": "DSA",
	"1.3.101.110": "X25519", "1.3.101.111": "X448", "1.3.101.113": "Ed448",
	"1.3.132.0.10": "secp256k1", "1.3.132.0.33": "P-224", "1.3.132.0.35": "P-521",
}

var openSSHMagic = []byte("openssh-key-v1\x00")

func unsupported(algorithm string) error {
	return fmt.Errorf("the key's algorithm is %s, which is not supported: use Ed25519, P-256 or P-384", algorithm)
}

// looksBinary tells the base64 of a key from words that happen to be in its alphabet.
func looksBinary(data []byte) bool {
	return bytes.HasPrefix(data, []byte{0x30}) || isPrivate(data)
}

// isPrivate knows PKCS#8, SEC 1 and PKCS#1 by their leading version number, even when they are cut short.
func isPrivate(data []byte) bool {
	if bytes.HasPrefix(data, openSSHMagic) || bytes.Contains(data, []byte("PRIVATE KEY-")) {
		return true
	}
	if len(data) < 8 || data[0] != 0x30 {
		return false
	}
	content := data[2:]
	if data[1] == 0x81 || data[1] == 0x82 {
		content = content[data[1]&3:]
	}
	return bytes.HasPrefix(content, []byte{2, 1, 0}) || bytes.HasPrefix(content, []byte{2, 1, 1}) || Fits(data, new(encryptedPKCS8))
}

// Fits reads der into v, and reports whether all of it has v's structure.
func Fits(der []byte, v any) bool {
	rest, err := asn1.Unmarshal(der, v)
	return err == nil && len(rest) == 0
}

func publicFromDER(der []byte) (jose.PublicKey, error) {
	key, err := jose.ParseUnchecked(der)
	if err == nil {
		return checkPublic(key)
	}
	return jose.PublicKey{}, whyNotPublic(der)
}

func whyNotPublic(der []byte) error {
	if isPrivate(der) {
		return ErrPrivateKey
	}
	if other := otherDER(der); other != nil {
		return other
	}
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	if Fits(der, &info) {
		if err := checkAlgorithm(info.Algorithm); err != nil {
			return err
		}
		if point := info.Key.Bytes; info.Algorithm.Algorithm.String() == oidEC && len(point) > 0 {
			if point[0] == 2 || point[0] == 3 {
				return errors.New("the key's point is compressed: convert it with openssl ec -pubin -in KEY -conv_form uncompressed")
			}
			return errors.New("the key is not a point on its curve: generate a new key")
		}
	}
	return errors.New("the key's DER is broken or cut short: export it again with openssl pkey -in KEY -pubout")
}

func checkAlgorithm(id pkix.AlgorithmIdentifier) error {
	if id.Algorithm.String() == oidEC {
		return checkCurve(id.Parameters.FullBytes)
	}
	return checkOID(id.Algorithm)
}

func checkCurve(parameters []byte) error {
	var curve asn1.ObjectIdentifier
	if !Fits(parameters, &curve) {
		return errors.New("the key does not name its curve: convert it with openssl ec -in KEY -param_enc named_curve (add -pubin for a public key)")
	}
	return checkOID(curve)
}

func checkOID(oid asn1.ObjectIdentifier) error {
	switch name, known := otherAlgorithms[oid.String()]; {
	case !known:
		return unsupported(fmt.Sprintf("OID %.40s", oid))
	case name != "":
		return unsupported(name)
	}
	return nil
}

// checkPublic is jose.NewPublicKey with the name of an algorithm that it would refuse.
func checkPublic(key crypto.PublicKey) (jose.PublicKey, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
	case *ecdsa.PublicKey:
		if name := key.Params().Name; name != "P-256" && name != "P-384" {
			return jose.PublicKey{}, unsupported(name)
		}
	case *rsa.PublicKey:
		return jose.PublicKey{}, unsupported("RSA")
	case *ecdh.PublicKey:
		return jose.PublicKey{}, unsupported("X25519")
	default: // the one other type that x509 and ssh return
		return jose.PublicKey{}, unsupported("DSA")
	}
	return jose.NewPublicKey(key)
}
