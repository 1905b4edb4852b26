package keyfile

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/pem"
	"errors"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
)

// Read returns a key's file as text for ParsePublic or ParsePrivate. It is textfile.Read, and also takes DER,
// and the JSON in which AWS KMS gives a public key.
func Read(path string) ([]byte, error) { return textfile.ReadAs(path, decodeKey) }

func decodeKey(data []byte) ([]byte, error) {
	text, err := textfile.Decode(data)
	switch der := asDER(data); {
	case err != nil && len(data) == ed25519.PublicKeySize: // no key in DER is so short
		return nil, errors.New("32 bare bytes may be a private key as well as a public one: for an Ed25519 public key, " +
			"convert them with (printf " + ed25519Prefix + "; openssl base64 -in KEY)")
	case der != nil:
		return keyAsPEM(der)
	case err != nil && bytes.ContainsAny(data, "\x01\x02\x03\x04\x05\x06\x07\x08"): // no text in any encoding
		return decodeBinary(data)
	case err != nil:
		return nil, err
	}
	return withoutEnvelope(text), nil
}

// decodeBinary takes a bare point, as PKCS#11 and WebCrypto export one. Unlike 32 bytes, that cannot be a private key.
func decodeBinary(data []byte) ([]byte, error) {
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384()} {
		if point, err := ecdsa.ParseUncompressedPublicKey(curve, data); err == nil {
			key, err := jose.NewPublicKey(point)
			return []byte(key.PEM()), err
		}
	}
	switch {
	case bytes.HasPrefix(data, javaKeyStoreMagic):
		return nil, errJavaKeyStore
	case bytes.IndexByte(openPGPKeyTags, data[0]) >= 0:
		return nil, errOpenPGP
	}
	return nil, errors.New("it is binary, and not a key in DER: export the key as PEM or DER")
}

// asDER returns nil for text, which may start as DER does but has no tag of an integer or an OID.
// It drops the line end that a shell or an editor adds.
func asDER(data []byte) []byte {
	if !bytes.HasPrefix(data, []byte{0x30}) || !bytes.ContainsAny(data, "\x02\x06") {
		return nil
	}
	var value asn1.RawValue
	if rest, err := asn1.Unmarshal(data, &value); err == nil && len(bytes.TrimSpace(rest)) == 0 {
		return value.FullBytes
	}
	return data
}

func keyAsPEM(der []byte) ([]byte, error) {
	block := &pem.Block{Type: "PUBLIC KEY", Bytes: der}
	switch other := otherDER(der); {
	case other != nil:
		return nil, other
	case Fits(der, new(encryptedPKCS8)):
		block.Type = "ENCRYPTED PRIVATE KEY"
	case isPrivate(der):
		block.Type = "PRIVATE KEY"
	}
	return pem.EncodeToMemory(block), nil
}

// withoutEnvelope takes the key from the answer of AWS KMS's GetPublicKey. Any other text stays as it is.
func withoutEnvelope(text []byte) []byte {
	var answer struct {
		KeyID     string `json:"KeyId"`
		PublicKey string `json:"PublicKey"`
	}
	if strictjson.DecodeOpen(text, &answer) == nil && answer.KeyID != "" && answer.PublicKey != "" {
		return []byte(answer.PublicKey)
	}
	return text
}
