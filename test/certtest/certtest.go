// Package certtest makes self-signed certificates. It panics on failure, which only a mistake in a test can cause.
package certtest

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"time"
)

// SelfSigned returns the certificate that template describes, for key and signed by it.
func SelfSigned(key crypto.Signer, template *x509.Certificate) *x509.Certificate {
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return must(x509.ParseCertificate(der))
}

// PEM returns the certificate as a file holds it.
func PEM(certificate *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})
}

// ServerFiles returns the PEM files of a new TLS server at 127.0.0.1 and at names, good for an hour.
func ServerFiles(names ...string) (chain, key []byte) {
	_, private, _ := ed25519.GenerateKey(nil) // the system's randomness does not fail
	template := &x509.Certificate{DNSNames: names, IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	key = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})
	return PEM(SelfSigned(private, template)), key
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
