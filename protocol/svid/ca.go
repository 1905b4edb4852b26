// Package svid holds the X.509 formats and checks: the CA's certificates, agents' X.509-SVIDs, CRLs and the SPIFFE bundle.
// The checks do no I/O, and take the time from their caller.
package svid

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
)

// caNamePrefix and the key's kid make a CA's common name, so that a certificate says which key signed it.
const caNamePrefix = "agentroot CA "

// A CA's certificate has no dates of its own: its key's state says how long it is trusted. An expiry
// would stop every agent whose CA key is an adopted one, which no timer replaces. RFC 5280, section 4.1.2.5, gives the end.
var (
	caNotBefore = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	caNotAfter  = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
)

var (
	bothTLSUsages = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	dnsName       = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)
)

// CA is the self-signed certificate of one of the registry's x509 keys.
type CA struct {
	Certificate *x509.Certificate
	PEM         string
	Key         aip.PublicKey
	TrustDomain string

	alone *x509.CertPool
}

// TrustDomain returns the SPIFFE trust domain of a registry with that issuer.
func TrustDomain(issuer string) string {
	domain, _, _ := strings.Cut(strings.TrimPrefix(peac.SPIFFEID(issuer, ""), "spiffe://"), "/")
	return domain
}

// NewCA has a P-256 key certify itself. Each call gives the CA another name, under which nothing that the key signed before passes.
func NewCA(issuer string, key aip.Signer) (*CA, error) {
	if key.Public.Algorithm() != aip.P256 {
		return nil, errors.New("a CA's key must be P-256")
	}
	domain := TrustDomain(issuer)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: caNamePrefix + key.Public.Thumbprint(), SerialNumber: rand.Text()[:8]},
		URIs:      []*url.URL{{Scheme: "spiffe", Host: domain}},
		NotBefore: caNotBefore, NotAfter: caNotAfter,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign, ExtKeyUsage: bothTLSUsages,
	}
	constrain(template, domain)
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public.Crypto(), messageSigner{key})
	if err != nil {
		return nil, err
	}
	return ParseCA(der)
}

// constrain keeps a stolen key from giving another trust domain, a host or an address as an alternative name.
// Go refuses every URI that has no DNS name under any constraint, so such a domain goes without.
func constrain(ca *x509.Certificate, domain string) {
	if !dnsName.MatchString(domain) || net.ParseIP(domain) != nil {
		return
	}
	ca.PermittedDNSDomainsCritical = true // marks the whole extension
	ca.PermittedURIDomains = []string{domain}
	ca.ExcludedURIDomains = []string{"." + domain} // Go, unlike RFC 5280, would permit those below it too
	ca.ExcludedDNSDomains = []string{""}
	ca.ExcludedIPRanges = []*net.IPNet{{IP: make(net.IP, 4), Mask: make(net.IPMask, 4)}, {IP: make(net.IP, 16), Mask: make(net.IPMask, 16)}}
}

// ParseCA reads a CA's certificate. Whoever calls it trusts that CA.
func ParseCA(der []byte) (*CA, error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	key, err := jose.NewPublicKey(certificate.PublicKey)
	if err != nil || !certificate.IsCA || len(certificate.URIs) != 1 || certificate.Subject.CommonName != caNamePrefix+key.Thumbprint() {
		return nil, fmt.Errorf("%.100q is not the certificate of a registry's CA", certificate.Subject.String())
	}
	ca := &CA{Certificate: certificate, PEM: PEM(der), Key: key, TrustDomain: certificate.URIs[0].Host, alone: x509.NewCertPool()}
	ca.alone.AddCert(certificate)
	return ca, nil
}

// PEM returns a certificate in PEM.
func PEM(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

// messageSigner fits a P-256 Signer to crypto/x509, which takes signatures in ASN.1.
type messageSigner struct{ key aip.Signer }

func (s messageSigner) Public() crypto.PublicKey { return s.key.Public.Crypto() }

// Sign is never called, since crypto/x509 prefers SignMessage.
func (messageSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.ErrUnsupported
}

func (s messageSigner) SignMessage(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	signature, err := s.key.Sign(message)
	if err != nil {
		return nil, err
	}
	return signatureInDER(signature), nil
}
