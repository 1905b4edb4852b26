package peac

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/certtest"
)

var noon = time.Date(2030, 1, 3, 12, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantCode(t testing.TB, err error, want Code) {
	t.Helper()
	if (want == "") != (err == nil) || (err != nil && !errors.Is(err, want)) {
		t.Fatalf("got %v, want %q", err, want)
	}
}

// A scene is one agent's request to one publisher. It is also the registry, with that agent alone.
type scene struct {
	signer   Signer
	request  Request
	policy   Policy
	now      time.Time
	agent    Agent
	unproved bool
	down     error
	spent    map[string]time.Time
}

func newScene(algorithm aip.Algorithm) *scene {
	private := must(jose.Generate(algorithm))
	s := &scene{policy: DefaultPolicy(), now: noon, spent: map[string]time.Time{},
		signer: Signer{Key: private, Issuer: "https://registry.example.com", Headers: []string{"X-Trace", "X-Absent"},
			Evidence: Evidence{AgentID: "bot:crawler", Operator: "Example", Capabilities: []string{"crawl.news"}, UserID: "u1"}},
		request: Request{Method: http.MethodPost, URL: "https://publisher.example/api/content?page=1", Body: []byte("test"),
			Header: http.Header{"Host": {"publisher.example"}, "Content-Type": {"application/json"}, "Peac-Purpose": {"inference"}, "X-Trace": {"1"}}},
		agent: Agent{Status: api.AgentActive, Revocations: new(aip.Revocations), AID: &aip.AID{AgentID: "bot:crawler", Issuer: "registry.example.com",
			Capabilities: []string{"crawl.*", "index"}, Revision: 2, IssuedAt: noon, ExpiresAt: noon.AddDate(1, 0, 0), Description: aip.Description{Operator: "Example"}}}}
	s.policy.Methods = allMethods
	s.enrol(must(jose.NewPublicKey(private.Public())))
	s.request.Certificate = certificateOf(private)
	return s
}

func (s *scene) enrol(key aip.PublicKey) {
	s.agent.AID.PublicKey, s.agent.Keys = key.PEM(), []api.AgentKey{{Thumbprint: key.Thumbprint(), PublicKey: key.JWK(), Status: aip.StatusActive}}
}

func certificateOf(key crypto.Signer) *x509.Certificate {
	return certtest.SelfSigned(key, &x509.Certificate{NotAfter: noon})
}

func (s *scene) Owner(_ context.Context, keyID string, proved bool) (*Agent, error) {
	if keyID != s.agent.Keys[0].Thumbprint || (proved && s.unproved) {
		return nil, s.down
	}
	return &s.agent, s.down
}

func (s *scene) Spend(_ context.Context, nonce aip.Nonce) (bool, error) {
	seen := s.now.Before(s.spent[nonce.ID])
	s.spent[nonce.ID] = nonce.Expires
	return !seen, nil
}

func (s *scene) sign() *scene {
	for name, value := range must(s.signer.Sign(s.request, noon)) {
		s.request.Header[name] = value
	}
	return s
}

func (s *scene) edit(change func(*Attestation)) {
	a := must(ParseAttestation([]byte(s.request.Header.Get(HeaderIdentity))))
	change(a)
	s.request.Header.Set(HeaderIdentity, jose.Base64.EncodeToString(must(strictjson.Marshal(a))))
}

func (s *scene) verify() (*Identity, error) {
	return s.policy.Verify(context.Background(), s, s.request, s.now)
}

func (s *scene) expect(t *testing.T, want Code) {
	t.Helper()
	_, err := s.verify()
	wantCode(t, err, want)
}

func editing(change func(*Attestation)) func(*scene) { return func(s *scene) { s.edit(change) } }

func TestBindingMessageAndResult(t *testing.T) {
	s := newScene(aip.Ed25519)
	s.request.Nonce, s.signer.Headers = "req_abc123", nil
	s.sign().request.Nonce = ""
	const text = "POST\nhttps://publisher.example/api/content?page=1\ncontent-type:application/json\nhost:publisher.example\npeac-purpose:inference\n" +
		"n4bQgYhMfWWaL-qgxVrQFaO_TxsrC4Is0V1sFbDwCgg\nhttps://publisher.example\nreq_abc123\n2030-01-03T12:00:00Z"
	want := &Identity{Verified{"bot:crawler", "operator", noon, s.agent.Keys[0].Thumbprint, jose.Digest([]byte(text))},
		"spiffe://registry.example.com/agent/bot_3Acrawler", "Example", []string{"crawl.news"}, true}
	if got, err := s.verify(); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v, want %+v", got, err, want)
	}
}

func TestEachCode(t *testing.T) {
	provoked := 0
	for code, c := range map[Code]struct {
		status    int
		retriable bool
		provoke   func(*scene)
	}{
		Missing:              {401, false, func(s *scene) { s.request.Header.Del(HeaderIdentity) }},
		InvalidFormat:        {400, false, func(s *scene) { s.request.Header.Set(HeaderIdentity, "e30") }},
		Expired:              {401, false, editing(func(a *Attestation) { a.ExpiresAt = new(stamp(noon.Add(-31 * time.Second))) })},
		NotYetValid:          {401, true, editing(func(a *Attestation) { a.IssuedAt = stamp(noon.Add(31 * time.Second)) })},
		SigInvalid:           {401, false, func(s *scene) { s.request.Issuer = "https://other.example" }},
		KeyUnknown:           {401, true, editing(func(a *Attestation) { a.Evidence.Proof.KeyID = "other" })},
		KeyExpired:           {401, false, func(s *scene) { s.agent.Keys[0].Status = aip.StatusRetired }},
		KeyRevoked:           {401, false, func(s *scene) { s.agent.Keys[0].Status = aip.StatusRevoked }},
		BindingMismatch:      {400, false, func(s *scene) { s.request.Method = http.MethodPut }},
		BindingStale:         {401, true, func(s *scene) { s.now = noon.Add(301 * time.Second) }},
		ProofUnsupported:     {400, false, func(s *scene) { s.policy.Methods = []Method{DPoP} }},
		DirectoryUnavailable: {503, true, func(s *scene) { s.down = errors.New("a private cause") }},
		BindingFuture: {400, false, func(s *scene) {
			s.now = noon.Add(-31 * time.Second)
			s.edit(func(a *Attestation) { a.IssuedAt = stamp(s.now) })
		}},
	} {
		provoked++
		t.Run(string(code), func(t *testing.T) {
			s := newScene(aip.Ed25519).sign()
			c.provoke(s)
			_, err := s.verify()
			wantCode(t, err, code)
			refusal, _ := errors.AsType[*Error](err)
			p := refusal.Problem("/x")
			if p.Status != c.status || p.PEAC.Retriable != c.retriable || p.PEAC.Code != code || p.Title == "" || strings.Contains(p.Detail, "private") ||
				p.Type != "https://peacprotocol.org/errors/"+strings.ToLower(string(code[2:])) {
				t.Errorf("got %+v", p)
			}
			if len(s.spent) > 0 {
				t.Error("a refusal spent a nonce")
			}
		})
	}
	if provoked != 13 || len(taxonomy) != 13 {
		t.Errorf("%d of %d codes are provoked", provoked, len(taxonomy))
	}
}

func TestEveryChangeFails(t *testing.T) {
	const mismatch = BindingMismatch
	header := func(name, value string) func(*scene) { return func(s *scene) { s.request.Header.Set(name, value) } }
	for name, c := range map[string]struct {
		want   Code
		change func(*scene)
	}{
		"method":             {mismatch, func(s *scene) { s.request.Method = http.MethodDelete }},
		"path":               {mismatch, func(s *scene) { s.request.URL = "https://publisher.example/api%2Fcontent?page=1" }},
		"query":              {mismatch, func(s *scene) { s.request.URL += "0" }},
		"scheme":             {mismatch, func(s *scene) { s.request.URL = strings.Replace(s.request.URL, "https", "http", 1) }},
		"body":               {mismatch, func(s *scene) { s.request.Body = []byte("tesT") }},
		"no body":            {mismatch, func(s *scene) { s.request.Body = nil }},
		"covered header":     {SigInvalid, header("X-Trace", "2")},
		"second line":        {SigInvalid, func(s *scene) { s.request.Header.Add("PEAC-Purpose", "train") }},
		"dropped header":     {mismatch, func(s *scene) { s.request.Header.Del("PEAC-Purpose") }},
		"added receipt":      {mismatch, header("PEAC-Receipt", "r")},
		"nonce":              {SigInvalid, header(HeaderNonce, "other")},
		"line break":         {InvalidFormat, header("X-Trace", "1\nx:y")},
		"agent id":           {mismatch, editing(func(a *Attestation) { a.Evidence.AgentID = "bot:other" })},
		"foreign capability": {mismatch, editing(func(a *Attestation) { a.Evidence.Capabilities = []string{"train"} })},
		"granted capability": {mismatch, editing(func(a *Attestation) { a.Evidence.Capabilities = []string{"index"} })},
		"user":               {mismatch, editing(func(a *Attestation) { a.Evidence.UserID = "u2" })},
		"signing time":       {SigInvalid, editing(func(a *Attestation) { a.Evidence.Proof.Binding.SignedAt = "2030-01-03T12:00:00.0Z" })},
		"alg":                {SigInvalid, editing(func(a *Attestation) { a.Evidence.Proof.Alg = "none" })},
		"no signature":       {InvalidFormat, editing(func(a *Attestation) { a.Evidence.Proof.Signature = "" })},
		"no proof":           {ProofUnsupported, editing(func(a *Attestation) { a.Evidence.Proof = nil })},
	} {
		for _, method := range allMethods {
			t.Run(name+"/"+string(method), func(t *testing.T) {
				s := newScene(aip.Ed25519)
				s.signer.Method = method
				c.change(s.sign())
				s.expect(t, c.want)
			})
		}
	}
}

// Another signer's nonce has no seal, so the record alone bounds the claims.
func TestClaimsLieWithinTheRecord(t *testing.T) {
	for _, c := range []struct {
		want     Code
		evidence Evidence
	}{
		{"", Evidence{AgentID: "BOT:Crawler", Capabilities: []string{"index", "crawl.*"}}},
		{BindingMismatch, Evidence{AgentID: "bot:other"}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", Operator: "example"}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", ControlType: aip.ControlUserDelegated}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", Capabilities: []string{"index", "*"}}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", Capabilities: []string{"crawl.a admin"}}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", Capabilities: []string{"crawl.a\u00a0*"}}},
		{BindingMismatch, Evidence{AgentID: "bot:crawler", Capabilities: []string{"crawl.a\x1fadmin"}}},
	} {
		s := newScene(aip.Ed25519)
		s.signer.Evidence, s.request.Nonce = c.evidence, "n"
		s.sign().expect(t, c.want)
	}
}

func TestRequiredHeadersMustBeCovered(t *testing.T) {
	for _, name := range []string{"host", "content-type", "peac-purpose", "peac-receipt"} {
		s := newScene(aip.Ed25519)
		s.request.Header.Set("PEAC-Receipt", "r")
		s.sign().edit(func(a *Attestation) {
			b := a.Evidence.Proof.Binding
			b.HeadersIncluded = slices.DeleteFunc(b.HeadersIncluded, func(h string) bool { return h == name })
		})
		if _, err := s.verify(); !errors.Is(err, BindingMismatch) || !strings.Contains(err.Error(), name) {
			t.Errorf("without %s: %v", name, err)
		}
	}
}

func TestEachMethodAndKeyPassesOnce(t *testing.T) {
	for _, algorithm := range []aip.Algorithm{aip.Ed25519, aip.P256, aip.P384} {
		for _, method := range allMethods {
			s := newScene(algorithm)
			s.signer.Method = method
			s.sign().request.URL = "HTTPS://Publisher.example:443/api/content?page=1"
			sum := sha256.Sum256(s.request.Body)
			s.request.Body, s.request.BodySHA256, s.now = nil, sum[:], noon.Add(-30*time.Second)
			s.expect(t, "")
			s.now = noon.Add(300 * time.Second)
			s.expect(t, BindingStale)
			clear(s.spent)
			s.expect(t, "")
		}
	}
}

func TestBareProofs(t *testing.T) {
	stranger := must(jose.Generate(aip.Ed25519))
	dpop := func(key crypto.Signer, token string, at time.Time) func(*scene) {
		return func(s *scene) {
			signer := s.signer.Key
			if key != nil {
				signer = key
			}
			s.edit(func(a *Attestation) {
				a.Evidence.Proof.DPoPProof = must(aip.NewDPoP(signer, s.request.Method, s.request.URL, token, at))
			})
		}
	}
	for name, c := range map[string]struct {
		method Method
		want   Code
		change func(*scene)
	}{
		"dpop":             {DPoP, "", dpop(nil, "", noon.Add(-4*time.Minute))},
		"dpop, stranger":   {DPoP, SigInvalid, dpop(stranger, "", noon)},
		"dpop, old":        {DPoP, BindingStale, dpop(nil, "", noon.Add(-6*time.Minute))},
		"dpop, future":     {DPoP, BindingFuture, dpop(nil, "", noon.Add(time.Minute))},
		"dpop, method":     {DPoP, BindingMismatch, func(s *scene) { s.request.Method = http.MethodGet }},
		"dpop, URL":        {DPoP, BindingMismatch, func(s *scene) { s.request.URL = "https://other.example/api/content" }},
		"dpop, no ath":     {DPoP, BindingMismatch, func(s *scene) { s.request.Header.Set("Authorization", "DPoP token") }},
		"dpop, absent":     {DPoP, InvalidFormat, editing(func(a *Attestation) { a.Evidence.Proof.DPoPProof = "" })},
		"dpop, replay":     {DPoP, BindingStale, func(s *scene) { must(s.verify()) }},
		"dpop, not whole":  {DPoP, BindingMismatch, func(s *scene) { s.policy.WholeRequest = true }},
		"mtls":             {MTLS, "", func(s *scene) { must(s.verify()) }},
		"mtls, none":       {MTLS, SigInvalid, func(s *scene) { s.request.Certificate = nil }},
		"mtls, another":    {MTLS, BindingMismatch, func(s *scene) { s.request.Certificate = certificateOf(s.signer.Key) }},
		"thumbprint alone": {JWKThumbprint, InvalidFormat, func(*scene) {}},
		"signature absent": {HTTPMessageSignature, InvalidFormat, func(*scene) {}},
		"mtls, stranger": {MTLS, SigInvalid, func(s *scene) {
			s.request.Certificate = certificateOf(stranger)
			s.edit(func(a *Attestation) { a.Evidence.Proof.CertThumbprint = jose.Digest(s.request.Certificate.Raw) })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(aip.P256)
			s.signer.Method = c.method
			s.sign().edit(func(a *Attestation) { a.Evidence.Proof.Binding, a.Evidence.Proof.Signature = nil, "" })
			c.change(s)
			s.expect(t, c.want)
		})
	}
}

func TestKeyStatesDecideVerdictAndDirectory(t *testing.T) {
	state := func(status aip.KeyStatus, ago time.Duration) func(*Agent) {
		return func(a *Agent) { a.Keys[0].Status, a.Keys[0].DeprecatedAt = status, noon.Add(-ago) }
	}
	listed := func(list aip.ListName, reason string) func(*Agent) {
		return func(a *Agent) {
			id := map[aip.ListName]string{aip.RevokedAgents: "BOT:crawler", aip.RevokedAgentKeys: a.Keys[0].Thumbprint}[list]
			a.Revocations.Put(aip.Revocation{EntryID: aip.EntryID{List: list, ID: id}, Reason: reason})
		}
	}
	for name, c := range map[string]struct {
		want   Code
		change func(*Agent)
	}{
		"pending":          {KeyUnknown, state(aip.StatusPending, 0)},
		"deprecated":       {"", state(aip.StatusDeprecated, time.Hour-time.Second)},
		"past its hour":    {KeyExpired, state(aip.StatusDeprecated, time.Hour)},
		"not the AID's":    {KeyUnknown, func(a *Agent) { a.AID.PublicKey = "another" }},
		"AID expired":      {KeyExpired, func(a *Agent) { a.AID.ExpiresAt = noon }},
		"agent suspended":  {KeyRevoked, func(a *Agent) { a.Status, a.AID = api.AgentSuspended, nil }},
		"agent revoked":    {KeyRevoked, func(a *Agent) { a.Status, a.AID = api.AgentRevoked, nil }},
		"listed agent":     {KeyRevoked, listed(aip.RevokedAgents, "stolen")},
		"listed suspended": {KeyRevoked, listed(aip.RevokedAgents, aip.ReasonSuspended)},
		"listed key":       {KeyRevoked, listed(aip.RevokedAgentKeys, "stolen")},
		"listed workload": {KeyRevoked, func(a *Agent) {
			a.AID.Workload = "crawlers"
			a.Revocations.Put(aip.Revocation{EntryID: aip.WorkloadEntry("crawlers")})
		}},
		"listed old key": {KeyExpired, listed(aip.RevokedAgentKeys, "key_rotated")},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(aip.Ed25519).sign()
			c.change(&s.agent)
			s.expect(t, c.want)
			if directory, until := s.agent.Directory(noon); (len(directory.Keys) == 1) != (c.want == "") || (c.want == "" && until != noon.Add(time.Second)) {
				t.Errorf("the directory is %+v until %v", directory, until)
			}
		})
	}
}

func TestPolicyRanges(t *testing.T) {
	const s = time.Second
	for _, c := range []struct {
		skew, age time.Duration
		ok        bool
	}{{0, 60 * s, true}, {300 * s, 600 * s, true}, {-1, 60 * s, false}, {301 * s, 60 * s, false}, {0, 59 * s, false}, {0, 601 * s, false}} {
		scene := newScene(aip.Ed25519).sign()
		scene.policy.ClockSkew, scene.policy.MaxBindingAge = c.skew, c.age
		if _, err := scene.verify(); (err == nil) != c.ok {
			t.Errorf("%+v: %v", c, err)
		}
	}
	if _, err := ParseMethods("dpop", "pgp"); err == nil || len(must(ParseMethods("all", "dpop"))) != 4 {
		t.Error("ParseMethods takes a wrong name, or miscounts")
	}
}

func FuzzParseTarget(f *testing.F) {
	for _, seed := range []string{"https://Example.com:443", "http://[::1]:80/a%2Fb?c#d", "https://example.com?a/b", "https:/x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		if first, ok := parseTarget(raw); ok {
			if again, _ := parseTarget(first.String()); again != first {
				t.Fatalf("%q is %+v, and then %+v", raw, first, again)
			}
		}
	})
}
