package svid

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// Expired refuses a certificate outside its dates.
const Expired aip.Code = "certificate_expired"

// CAs holds the CAs that are trusted, by kid.
type CAs map[string]*CA

func refuse(code aip.Code, format string, args ...any) error {
	return &aip.Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// ParsePEM returns the first certificate in text, without checking it. A refusal is an *aip.Error.
func ParsePEM(text []byte) (*x509.Certificate, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, refuse(aip.SignatureInvalid, "the certificate cannot be read: %v", err)
		}
		return certificate, nil
	}
	return nil, refuse(aip.SignatureInvalid, "it holds no certificate in PEM, from -----BEGIN CERTIFICATE----- to its END line")
}

// Verify checks a certificate's signature, then revocation, then its dates. Anyone may have a copy of a certificate:
// only a TLS handshake shows who holds its key. A refusal is an *aip.Error, and aip.KeyUnknown means that a newer bundle may help.
func (cas CAs) Verify(leaf *x509.Certificate, revocations *aip.Revocations, now time.Time) (*Identity, error) {
	kid, ours := strings.CutPrefix(leaf.Issuer.CommonName, caNamePrefix)
	if !ours {
		return nil, refuse(aip.SignatureInvalid, "the certificate's issuer, %.100q, is not a registry's CA", leaf.Issuer.String())
	}
	if err := revocations.CheckSigningKey(kid); err != nil {
		return nil, err
	}
	ca := cas.IssuerOf(leaf)
	if ca == nil {
		return nil, refuse(aip.KeyUnknown, "the certificate's CA, %.50q, is not in the registry's bundle: get a new certificate", kid)
	}
	id, err := ca.read(leaf)
	if err == nil { // the dates come last, so that a revoked agent is called revoked
		_, err = leaf.Verify(x509.VerifyOptions{Roots: ca.alone, CurrentTime: leaf.NotBefore, KeyUsages: bothTLSUsages})
	}
	if _, forged := errors.AsType[x509.UnknownAuthorityError](err); forged {
		return nil, refuse(aip.SignatureInvalid, "the certificate does not match its signature")
	} else if err != nil {
		return nil, refuse(aip.SignatureInvalid, "%v", err)
	}
	if err := id.Check(revocations, now); err != nil {
		return nil, err
	}
	if now.Before(leaf.NotBefore) {
		return nil, refuse(Expired, "the certificate is not valid before %s: check the clock", leaf.NotBefore.Format(time.RFC3339))
	}
	return id, nil
}

// IssuerOf returns the CA that a certificate names, or nil. It checks no signature.
// A key that has got a new name is no longer the issuer of what it signed under the old one.
func (cas CAs) IssuerOf(leaf *x509.Certificate) *CA {
	ca := cas[strings.TrimPrefix(leaf.Issuer.CommonName, caNamePrefix)]
	if ca == nil || leaf.Issuer.SerialNumber != ca.Certificate.Subject.SerialNumber {
		return nil
	}
	return ca
}

// Verdict describes a certificate that has passed.
func (id *Identity) Verdict() api.Verdict {
	return api.Verdict{Valid: true, AgentID: id.AgentID, Workload: id.Workload, SPIFFEID: id.SPIFFEID, ExpiresAt: id.ExpiresAt}
}

// Check refuses a verified certificate that has since been revoked, or has expired.
func (id *Identity) Check(revocations *aip.Revocations, now time.Time) error {
	err := cmp.Or(revocations.CheckSigningKey(id.KeyID),
		revocations.CheckAgent(id.AgentID, id.Key.Thumbprint(), id.AIDRevision), revocations.CheckWorkload(id.Workload))
	if err == nil && !now.Before(id.ExpiresAt) {
		return refuse(Expired, "the certificate expired at %s: get a new one", id.ExpiresAt.UTC().Format(time.RFC3339))
	}
	return err
}
