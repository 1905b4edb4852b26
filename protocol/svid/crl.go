package svid

import (
	"crypto/rand"
	"crypto/x509"
	"math/big"

	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
)

// The reasons of RFC 5280, section 5.3.1.
const (
	reasonSuperseded         = 4
	reasonCertificateHold    = 6 // the one that may leave a CRL again
	reasonPrivilegeWithdrawn = 9
)

// CRLEntry returns the line of a CRL for a certificate that an entry of the revocation list ends.
// It gives none of the entry's own reason, which is free text.
func CRLEntry(serial *big.Int, cause aip.Revocation) x509.RevocationListEntry {
	entry := x509.RevocationListEntry{SerialNumber: serial, RevocationTime: cause.RevokedAt, ReasonCode: reasonPrivilegeWithdrawn}
	switch {
	case cause.List == aip.SupersededAIDs:
		entry.ReasonCode = reasonSuperseded
	case IsHold(cause):
		entry.ReasonCode = reasonCertificateHold
	}
	return entry
}

// IsHold reports whether an entry of the revocation list may be lifted, so that its certificates pass again.
func IsHold(entry aip.Revocation) bool {
	return entry.List == aip.RevokedAgents && (entry.Reason == aip.ReasonSuspended || entry.Workload() != "")
}

// SignCRL returns a CRL in DER that has the dates of a revocation list. key is the CA's.
func (ca *CA) SignCRL(entries []x509.RevocationListEntry, of *aip.List, key aip.Signer) ([]byte, error) {
	// The number must rise with each CRL, whichever replica signs it: the list's version first, and then its date.
	number := new(big.Int).Lsh(big.NewInt(of.Version), 40)
	number.Add(number, big.NewInt(of.IssuedAt.Unix()))
	return x509.CreateRevocationList(rand.Reader, &x509.RevocationList{Number: number, RevokedCertificateEntries: entries,
		ThisUpdate: of.IssuedAt.Add(-timing.Skew), NextUpdate: of.ExpiresAt}, ca.Certificate, messageSigner{key})
}
