package keyfile

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"strings"
)

// The files that people bring in place of a key. Each refusal names the command that gets the key out.
// A certificate's key is not taken unasked: the file may be the CA's, or hold a chain.

// ed25519Prefix, put before the base64 of a bare public key, makes it base64 DER.
const ed25519Prefix = "MCowBQYDK2VwAyEA"

var (
	javaKeyStoreMagic = []byte("\xfe\xed\xfe\xed")
	openPGPKeyTags    = []byte("\x94\x95\x98\x99\xc5\xc6") // how a key's packet starts
)

var (
	errPKCS12 = errors.New("this is a PKCS#12 (.p12 or .pfx) file: take the key out with openssl pkcs12 -in FILE -nocerts -nodes, " +
		"or the certificates with -nokeys in place of -nocerts")
	errJavaKeyStore = errors.New("this is a Java key store: convert it with keytool -importkeystore -srckeystore FILE -destkeystore NEW.p12")
	errOpenPGP      = errors.New("this is an OpenPGP key: write its public half with gpg --export-ssh-key 'KEYID!'")
	errPEMInBase64  = errors.New("this is a PEM file in base64, as Kubernetes stores one: decode it with openssl base64 -d -A -in FILE")
	errBareKey      = errors.New("32 bytes in base64 may be a private key as well as a public one: " +
		"for an Ed25519 public key, put " + ed25519Prefix + " before them")
)

// inform is what openssl needs to be told of a file: it takes PEM for granted.
type inform string

const (
	inPEM inform = ""
	inDER inform = " -inform DER"
)

func (f inform) certificate() error {
	return fmt.Errorf("this is a certificate, not a key: give the key itself (openssl x509%s -in FILE -pubkey -noout prints the public one)", f)
}

func (f inform) request() error {
	return fmt.Errorf("this is a certificate signing request (CSR), not a key: "+
		"give the key itself (openssl req%s -in FILE -pubkey -noout prints the public one)", f)
}

func (f inform) bundle() error {
	return fmt.Errorf("this is a PKCS#7 (.p7b) bundle: take its certificates out with openssl pkcs7%s -in FILE -print_certs", f)
}

// otherPEM says what a block is that has no key of its own, and may stand beside one. For other labels it returns nil.
func otherPEM(label string) error {
	switch {
	case strings.HasSuffix(label, "CERTIFICATE REQUEST"):
		return inPEM.request()
	case strings.Contains(label, "CERTIFICATE"):
		return inPEM.certificate()
	case label == "PKCS7":
		return inPEM.bundle()
	}
	return nil
}

// otherDER says what der is, if it is a known thing other than a key that may be supported.
func otherDER(der []byte) error {
	if _, err := x509.ParseCertificate(der); err == nil {
		return inDER.certificate()
	}
	if _, err := x509.ParseCertificateRequest(der); err == nil {
		return inDER.request()
	}
	var pkcs7 struct{ Type asn1.ObjectIdentifier }
	var pkcs12 struct {
		Version int
		Content struct{ Type asn1.ObjectIdentifier }
	}
	var rsa struct{ First, Second *big.Int } // how both halves start in PKCS#1
	switch {
	case Fits(der, &pkcs7) && pkcs7.Type.String() == "1.2.840.113549.1.7.2":
		return inDER.bundle()
	case Fits(der, &pkcs12) && pkcs12.Version == 3:
		return errPKCS12
	case Fits(der, &rsa) && max(rsa.First.BitLen(), rsa.Second.BitLen()) >= 1024 && !isPrivate(der):
		return unsupported("RSA")
	}
	return nil
}

// otherText is otherDER for base64 that does not hold DER.
func otherText(text []byte) error {
	switch data, isBase64 := decodeBase64(text); {
	case isBase64 && bytes.HasPrefix(data, pemBegin):
		return errPEMInBase64
	case isBase64 && len(data) == 32 && bytes.HasSuffix(text, []byte("=")):
		return errBareKey
	}
	return nil
}
