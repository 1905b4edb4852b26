package keyfile

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"strings"

	"golang.org/x/crypto/ssh"
)

const openSSHLabel = "OPENSSH PRIVATE KEY"

// ParsePrivate reads one Ed25519, P-256 or P-384 private key: PKCS#8, SEC 1, OpenSSH, a JWK, or an Ed25519
// seed in 64 hex digits. It calls passphrase, which may be nil, only for an encrypted key that it can open.
func ParsePrivate(text []byte, passphrase func() ([]byte, error)) (crypto.Signer, error) {
	text = trim(text)
	switch seed := fromHex(string(text)); {
	case len(text) == 0:
		return nil, errEmpty
	case seed != nil:
		return ed25519.NewKeyFromSeed(seed), nil
	case text[0] == '{':
		return privateFromJWK(text)
	case bytes.Contains(text, pemBegin):
		return privateFromPEM(text, passphrase)
	case bytes.HasPrefix(text, puttyPrefix):
		return nil, errors.New("this is a PuTTY key: convert it with puttygen KEY -O private-openssh -o NEW")
	}
	if der, ok := decodeBase64(text); ok && bytes.HasPrefix(der, pemBegin) {
		return nil, errPEMInBase64
	} else if ok && isPrivate(der) {
		return privateFromDER(der, passphrase)
	}
	if _, err := ParsePublic(text); err == nil {
		return nil, ErrPublicKey
	}
	return nil, errors.New("this is not a private key in a known form: give PEM (PKCS#8, SEC 1 or OpenSSH), a JWK or 64 hex digits")
}

// MarshalPrivate writes a key as PKCS#8 PEM.
func MarshalPrivate(key crypto.Signer) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

func privateFromPEM(text []byte, passphrase func() ([]byte, error)) (crypto.Signer, error) {
	block, err := DecodePEM(text)
	switch {
	case err != nil:
		return nil, err
	case strings.HasSuffix(block.Type, "PUBLIC KEY"):
		return nil, ErrPublicKey
	case block.Type == "RSA PRIVATE KEY" || block.Type == "DSA PRIVATE KEY":
		return nil, unsupported(block.Type[:3])
	case block.Type == openSSHLabel || block.Headers != nil:
		return privateFromSSH(block, passphrase)
	}
	return privateFromDER(block.Bytes, passphrase)
}

// privateFromSSH reads OpenSSH's format, and openssl's traditional encryption, which the same library opens.
func privateFromSSH(block *pem.Block, passphrase func() ([]byte, error)) (crypto.Signer, error) {
	text := pem.EncodeToMemory(block)
	key, err := ssh.ParseRawPrivateKey(text)
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
		if passphrase == nil && block.Type == openSSHLabel {
			return nil, errors.New(`the key is encrypted: decrypt a copy of it with ssh-keygen -p -N "" -f COPY`)
		} else if passphrase == nil {
			return nil, ErrEncrypted
		}
		secret, errAsk := ask(passphrase)
		if errAsk != nil {
			return nil, errAsk
		}
		if key, err = ssh.ParseRawPrivateKeyWithPassphrase(text, secret); errors.Is(err, x509.IncorrectPasswordError) || len(secret) == 0 {
			return nil, errPassphrase
		}
	}
	if err != nil {
		return nil, errors.New("the key is damaged, or its algorithm or cipher is not supported: use an Ed25519, P-256 or P-384 key from ssh-keygen or openssl")
	}
	return checkPrivate(key)
}

func privateFromDER(der []byte, passphrase func() ([]byte, error)) (crypto.Signer, error) {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		return checkPrivate(key)
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return checkPrivate(key)
	}
	var pkcs8 struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
	}
	var sec1 struct {
		Version int
		Key     []byte
		Curve   asn1.RawValue `asn1:"explicit,tag:0"`
	}
	var cause error
	_, errRSA := x509.ParsePKCS1PrivateKey(der)
	switch encrypted := new(encryptedPKCS8); {
	case errRSA == nil:
		cause = unsupported("RSA")
	case Fits(der, encrypted):
		return encrypted.open(passphrase)
	case Fits(der, &pkcs8):
		cause = checkAlgorithm(pkcs8.Algorithm)
	case Fits(der, &sec1):
		cause = checkCurve(sec1.Curve.Bytes)
	}
	return nil, cmp.Or(cause, errors.New("the private key's DER is broken or cut short: copy the whole file again"))
}

func checkPrivate(key any) (crypto.Signer, error) {
	// OpenSSH stores both halves. Signing with a public half that is not the seed's would leak the seed.
	if stored, ok := key.(*ed25519.PrivateKey); ok {
		if key = ed25519.NewKeyFromSeed(stored.Seed()); !stored.Equal(key) {
			return nil, errors.New("the key's private and public halves do not match: copy the whole file again")
		}
	}
	var public crypto.PublicKey
	if key, ok := key.(interface{ Public() crypto.PublicKey }); ok {
		public = key.Public()
	}
	if _, err := checkPublic(public); err != nil {
		return nil, err
	}
	signer, _ := key.(crypto.Signer) // as is each key that passes
	return signer, nil
}
