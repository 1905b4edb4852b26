package svid_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type authority struct {
	*svid.CA
	private crypto.Signer
	signer  aip.Signer
}

func newAuthority(issuer string) authority {
	a := authority{private: must(jose.Generate(aip.P256))}
	a.signer = must(jose.NewSigner(a.private))
	a.CA = must(svid.NewCA(issuer, a.signer))
	return a
}

func (a authority) cas() svid.CAs { return svid.CAs{a.Key.Thumbprint(): a.CA} }

var agentKey = must(jose.NewPublicKey(must(jose.Generate(aip.Ed25519)).Public()))

func (a authority) issue(id string) *x509.Certificate {
	identity := &svid.Identity{AgentID: id, Workload: "ci.7", Key: agentKey, AIDRevision: 1 << 41, IssuedAt: now,
		ExpiresAt: now.Add(time.Hour), Serial: svid.NewSerial()}
	return must(x509.ParseCertificate(must(a.Issue(identity, "https://registry.test/v1/crl/k", a.signer))))
}

func TestEveryIssuerAndIDComesBack(t *testing.T) {
	for issuer, constrained := range map[string]bool{"registry.example.com": true, "localhost": true, "Acme Corp": true, "127.0.0.1": false, "::1": true} {
		a := newAuthority(issuer)
		if got := len(a.Certificate.PermittedURIDomains) == 1; got != constrained {
			t.Errorf("%s: constrained is %v", issuer, got)
		}
		for _, id := range []string{"a", "db.example.com", "Ci.7@x_y:z", strings.Repeat("@", 255)} {
			id = "A" + id
			leaf := a.issue(id)
			got, err := a.cas().Verify(leaf, nil, now)
			if err != nil || got.AgentID != id || got.Workload != "ci.7" || got.AIDRevision != 1<<41 || !got.IssuedAt.Equal(now) {
				t.Errorf("%s, %s: got %+v, %v", issuer, id, got, err)
			}
			if leaf.Subject.CommonName != "" || len(leaf.SerialNumber.Bytes()) != 16 {
				t.Errorf("it has the common name %q, and the serial %v", leaf.Subject.CommonName, leaf.SerialNumber)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	a := newAuthority("registry.test")
	leaf := a.issue("bot")
	renamed := a
	renamed.CA = must(svid.NewCA("registry.test", a.signer))
	listing := func(r aip.Revocation) *aip.Revocations {
		var listed aip.Revocations
		listed.Put(r)
		return &listed
	}
	entry := func(list aip.ListName, id string) *aip.Revocations {
		return listing(aip.Revocation{EntryID: aip.EntryID{List: list, ID: id}, BelowRevision: 1<<41 + 1})
	}
	for name, row := range map[string]struct {
		leaf   *x509.Certificate
		listed *aip.Revocations
		after  time.Duration
		want   error
	}{
		"a slow clock":     {leaf, nil, -30 * time.Second, nil},
		"a slower one":     {leaf, nil, -31 * time.Second, svid.Expired},
		"its last second":  {leaf, nil, time.Hour - time.Second, nil},
		"expired":          {leaf, nil, time.Hour, svid.Expired},
		"revoked, expired": {leaf, entry(aip.RevokedAgents, "BOT"), time.Hour, aip.AgentRevoked},
		"its key":          {leaf, entry(aip.RevokedAgentKeys, agentKey.Thumbprint()), 0, aip.KeyRevoked},
		"its CA":           {leaf, entry(aip.RevokedKeys, a.Key.Thumbprint()), 0, aip.KeyRevoked},
		"its workload":     {leaf, listing(aip.Revocation{EntryID: aip.WorkloadEntry("ci.7")}), 0, aip.AgentRevoked},
		"superseded":       {leaf, entry(aip.SupersededAIDs, "bot"), 0, aip.AIDSuperseded},
		"another CA":       {newAuthority("registry.test").issue("bot"), nil, 0, aip.KeyUnknown},
		"another name":     {renamed.issue("bot"), nil, 0, aip.KeyUnknown},
		"altered":          {must(x509.ParseCertificate(bytes.ReplaceAll(leaf.Raw, []byte("bot"), []byte("bob")))), nil, 0, aip.SignatureInvalid},
		"the CA itself":    {a.Certificate, nil, 0, aip.SignatureInvalid},
	} {
		if _, err := a.cas().Verify(row.leaf, row.listed, now.Add(row.after)); !errors.Is(err, row.want) {
			t.Errorf("%s: got %v, want %v", name, err, row.want)
		}
	}
}

func TestAStolenKeyNamesNothingElse(t *testing.T) {
	a := newAuthority("registry.test")
	roots := x509.NewCertPool()
	roots.AddCert(a.Certificate)
	for name, forged := range map[string]*x509.Certificate{
		"ours":           {URIs: []*url.URL{must(url.Parse("spiffe://registry.test/agent/a"))}},
		"another domain": {URIs: []*url.URL{must(url.Parse("spiffe://bank.test/agent/a"))}},
		"a subdomain":    {URIs: []*url.URL{must(url.Parse("spiffe://prod.registry.test/agent/a"))}},
		"a host":         {DNSNames: []string{"registry.test"}},
		"an address":     {IPAddresses: []net.IP{net.IPv4(192, 0, 2, 1)}},
		"another":        {IPAddresses: []net.IP{net.IPv6loopback}},
	} {
		forged.NotAfter = now
		leaf := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, forged, a.Certificate, agentKey.Crypto(), a.private))))
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now}); (err == nil) != (name == "ours") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzVerify(f *testing.F) {
	a := newAuthority("registry.test")
	leaf := a.issue("bot")
	f.Add(leaf.Raw)
	f.Add(a.Certificate.Raw)
	f.Fuzz(func(t *testing.T, der []byte) {
		if parsed, err := svid.ParsePEM([]byte(svid.PEM(der))); err == nil {
			if _, err := a.cas().Verify(parsed, nil, now); err == nil && !bytes.Equal(parsed.RawTBSCertificate, leaf.RawTBSCertificate) {
				t.Fatal("a certificate passes that was never issued")
			}
		}
	})
}

func FuzzParseBundle(f *testing.F) {
	f.Add(must(json.Marshal(svid.Bundle{Keys: []svid.BundleKey{{Use: svid.UseX509, Certificates: [][]byte{newAuthority("a").Certificate.Raw}}}})))
	f.Add([]byte(`{"keys": [{"use": "x509-svid", "x5c": ["AA=="]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, cas, err := svid.ParseBundle(data); (err == nil) != (len(cas) > 0) {
			t.Fatalf("got %d CAs, and %v", len(cas), err)
		}
	})
}
