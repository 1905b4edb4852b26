package svid_test

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/protocol/svid"
)

func TestIssueWritesWhatTheStandardLibraryWould(t *testing.T) {
	const crlURL = "https://registry.test/v1/crl/k"
	a := newAuthority("registry.test")
	type attribute struct {
		Type   asn1.ObjectIdentifier
		Values []string `asn1:"set"`
	}
	revision := must(asn1.Marshal([]attribute{{Type: asn1.ObjectIdentifier{2, 5, 4, 44}, Values: []string{"7"}}}))
	for _, c := range []struct {
		id, workload string
		algorithm    aip.Algorithm
		issued       time.Time
	}{
		{id: "bot", algorithm: aip.Ed25519, issued: now},
		{id: "Ci.7@x_y:z", workload: "ci.7", algorithm: aip.P256, issued: now.In(time.FixedZone("", 3600))},
		{id: strings.Repeat("a", 256), workload: "a_b", algorithm: aip.P384, issued: time.Date(2049, 12, 31, 23, 30, 0, 0, time.UTC)},
	} {
		id := &svid.Identity{AgentID: c.id, Workload: c.workload, Key: must(jose.NewPublicKey(must(jose.Generate(c.algorithm)).Public())),
			AIDRevision: 7, IssuedAt: c.issued, ExpiresAt: c.issued.Add(time.Hour), Serial: svid.NewSerial()}
		var subject []pkix.AttributeTypeAndValue
		if c.workload != "" {
			subject = append(subject, pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 41}, Value: c.workload})
		}
		subject = append(subject, pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1}, Value: c.id})
		want := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, &x509.Certificate{
			SerialNumber: id.Serial, Subject: pkix.Name{ExtraNames: subject},
			URIs:      []*url.URL{must(url.Parse(peac.SPIFFEID(a.TrustDomain, c.id)))},
			NotBefore: c.issued.Add(-30 * time.Second), NotAfter: id.ExpiresAt,
			BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
			ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
			CRLDistributionPoints: []string{crlURL},
			ExtraExtensions:       []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 9}, Value: revision}},
		}, a.Certificate, id.Key.Crypto(), a.private))))
		got := must(x509.ParseCertificate(must(a.Issue(id, crlURL, a.signer))))
		if !bytes.Equal(got.RawTBSCertificate, want.RawTBSCertificate) {
			t.Errorf("%.20s:\n got %x\nwant %x", c.id, got.RawTBSCertificate, want.RawTBSCertificate)
		}
		if err := got.CheckSignatureFrom(a.Certificate); err != nil {
			t.Errorf("%.20s: %v", c.id, err)
		}
		if _, err := a.Issue(id, crlURL, newAuthority("registry.test").signer); err == nil {
			t.Error("a certificate left with another key's signature")
		}
		for _, serial := range []*big.Int{big.NewInt(-1), big.NewInt(0), new(big.Int).Lsh(big.NewInt(1), 159)} {
			id.Serial = serial
			if _, err := a.Issue(id, crlURL, a.signer); err == nil {
				t.Errorf("a certificate left with the serial %v", serial)
			}
		}
		id.Serial = nil
		if made := must(x509.ParseCertificate(must(a.Issue(id, crlURL, a.signer)))); made.SerialNumber.BitLen() < 64 {
			t.Errorf("without a serial, it got %v", made.SerialNumber)
		}
	}
}
