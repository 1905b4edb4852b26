package peac

import (
	"crypto/elliptic"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
)

const (
	helloSHA256 = "sha-256=:X48E9qOokqqrvdts8nOJRJN3OWDUoyWxBf7kbu9DBPE=:"
	helloSHA512 = "sha-512=:WZDPaVn/7XgHaAy8pmojAkGWoRx2UFChF41A2svX+TaPm+AbwAgBWnrIiYllu7BNNyealdVLvRwEmTHWXvJwew==:"
)

// rfcExample is RFC 9421, appendix B.2.6.
func rfcExample() *scene {
	s := newScene(aip.Ed25519)
	s.enrol(must(aip.JWK{Kty: "OKP", Crv: "Ed25519", X: "JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"}.PublicKey()))
	s.agent.Keys[0].Thumbprint, s.now = "test-key-ed25519", time.Unix(1618884473, 0)
	s.request = Request{Method: http.MethodPost, URL: "https://example.com/foo?param=Value&Pet=dog", Body: []byte(`{"hello": "world"}`), Header: http.Header{
		"Date": {"Tue, 20 Apr 2021 02:07:55 GMT"}, "Content-Type": {"application/json"}, "Content-Length": {"18"}, "Content-Digest": {helloSHA512},
		"Signature-Input": {`sig-b26=("date" "@method" "@path" "@authority" "content-type" "content-length");created=1618884473;keyid="test-key-ed25519"`},
		"Signature":       {"sig-b26=:wqcAqbmYJ2ji2glfAMaRy4gruYYnx2nEFN2HN6jrnDnQCK1u02Gb04v9EDgwUPiu4A0w6vuQv5lIp5WPpBKRCw==:"}}}
	return s
}

func TestRFC9421Example(t *testing.T) {
	s := rfcExample()
	if identity, err := s.verify(); err != nil || identity.WholeRequest || len(identity.Capabilities) != 2 {
		t.Fatalf("got %+v, %v", identity, err)
	}
	s.expect(t, BindingStale)
	s = rfcExample()
	s.request.URL = "https://example.com/bar"
	s.expect(t, SigInvalid)
}

// Most of the values are those of RFC 9421, sections 2.1 and 2.2. "!" stands for none.
func TestComponents(t *testing.T) {
	m, _ := newMessage(Request{Method: http.MethodGet, Header: http.Header{"Example-Dict": {" a=1,    b=2;x=1;y=2,   c=(a   b   c), d"},
		"Priority": {"u=1,   i"}, "Example-Header": {"value, with, lots", "of, commas"}, "X-Empty": {""}},
		URL: "https://WWW.example.com:443/a%2Fb?bar=with+plus+whitespace&fa%C3%A7ade%22%3A%20=something&qux=&x=1&x=2"})
	for id, want := range map[string]string{
		`"@authority"`: "www.example.com", `"@scheme"`: "https", `"@path"`: "/a%2Fb", `"host"`: "www.example.com", `"x-empty"`: "",
		`"@query-param";name="bar"`: "with%20plus%20whitespace", `"@query-param";name="qux"`: "",
		`"@query-param";name="fa%C3%A7ade%22%3A%20"`: "something",
		`"example-header"`:                           "value, with, lots, of, commas",
		`"example-header";bs`:                        ":dmFsdWUsIHdpdGgsIGxvdHM=:, :b2YsIGNvbW1hcw==:",
		`"example-dict";key="b"`:                     "2;x=1;y=2", `"example-dict";key="c"`: "(a b c)", `"example-dict";key="d"`: "?1", `"priority";sf`: "u=1, i",
		`"@query-param";name="x"`: "!", `"@query-param"`: "!", `"@status"`: "!", `"@method";req`: "!", `"@signature-params"`: "!", `"absent"`: "!",
		`"example-dict";key="z"`: "!", `"example-dict";sf`: "!", `"example-dict";tr`: "!", `"priority";bs;sf`: "!",
	} {
		item := must(httpsfv.UnmarshalItem([]string{id}))
		got, ok := m.component(item.Value.(string), item.Params)
		if !ok {
			got = "!"
		}
		if got != want {
			t.Errorf("%s is %q, want %q", id, got, want)
		}
	}
}

// signPlain signs lines of a signature base as they are given.
func (s *scene) signPlain(params string, lines ...string) []byte {
	var ids []string
	for _, line := range lines {
		id, _, _ := strings.Cut(line, ": ")
		ids = append(ids, id)
	}
	input := fmt.Sprintf("(%s);created=%d;keyid=%q%s", strings.Join(ids, " "), noon.Unix(), s.agent.Keys[0].Thumbprint, params)
	value := must(must(jose.NewSigner(s.signer.Key)).Sign([]byte(strings.Join(append(slices.Clip(lines), `"@signature-params": `+input), "\n"))))
	s.request.Header.Set("Signature-Input", "sig="+input)
	s.request.Header.Set("Signature", "sig=:"+base64.StdEncoding.EncodeToString(value)+":")
	return value
}

const authority = `"@authority": publisher.example`

func TestPlainSignatures(t *testing.T) {
	whole := []string{`"@method": POST`, `"@target-uri": https://publisher.example/api/content?page=1`,
		`"content-type": application/json`, `"peac-purpose": inference`, `"content-digest": ` + helloSHA256 + ", " + helloSHA512}
	strict := func(s *scene) { s.policy.WholeRequest = true }
	digest := func(value string) func(*scene) {
		return func(s *scene) { s.request.Header.Set("Content-Digest", value) }
	}
	for name, c := range map[string]struct {
		want   Code
		params string
		lines  []string
		change func(*scene)
	}{
		"web bot auth":    {"", `;alg="ed25519";expires=1893672060;nonce="n";tag="web-bot-auth"`, []string{authority}, nil},
		"whole":           {"", "", whole, strict},
		"not whole":       {BindingMismatch, "", whole[:4], strict},
		"no publisher":    {BindingMismatch, "", []string{`"@method": POST`, `"@path": /api/content`, `"host": publisher.example`}, nil},
		"nothing":         {BindingMismatch, "", nil, nil},
		"other publisher": {SigInvalid, "", []string{`"@authority": other.example`}, nil},
		"twice":           {InvalidFormat, "", []string{authority, authority}, nil},
		"other alg":       {SigInvalid, `;alg="hmac-sha256"`, []string{authority}, nil},
		"other tag":       {ProofUnsupported, `;tag="payments"`, []string{authority}, nil},
		"expired":         {Expired, ";expires=0", []string{authority}, nil},
		"expires as text": {InvalidFormat, `;expires="0"`, []string{authority}, nil},
		"stale":           {BindingStale, "", whole, func(s *scene) { s.now = noon.Add(time.Hour) }},
		"future":          {BindingFuture, "", whole, func(s *scene) { s.now = noon.Add(-time.Minute) }},
		"unproved key":    {KeyUnknown, "", whole, func(s *scene) { s.unproved = true }},
		"method off":      {ProofUnsupported, "", whole, func(s *scene) { s.policy.Methods = []Method{MTLS} }},
		"changed method":  {SigInvalid, "", whole, func(s *scene) { s.request.Method = http.MethodPut }},
		"changed URL":     {SigInvalid, "", whole, func(s *scene) { s.request.URL += "0" }},
		"changed header":  {SigInvalid, "", whole, func(s *scene) { s.request.Header.Set("PEAC-Purpose", "train") }},
		"changed body":    {BindingMismatch, "", whole, func(s *scene) { s.request.Body = []byte("{}") }},
		"dropped body":    {BindingMismatch, "", whole, func(s *scene) { s.request.Body = nil }},
		"no value":        {InvalidFormat, "", whole, func(s *scene) { s.request.Header.Del("Signature") }},
		"weak digest":     {BindingMismatch, "", []string{authority, `"content-digest": md5=:AA==:`}, digest("md5=:AA==:")},
		"unsigned digest": {BindingMismatch, "", []string{authority, `"content-digest";key="md5": :AA==:`}, digest("md5=:AA==:, " + helloSHA256)},
		"sha-512":         {"", "", []string{authority, `"content-digest": ` + helloSHA512}, digest(helloSHA512)},
		"sha-512, no body": {BindingMismatch, "", []string{authority, `"content-digest": ` + helloSHA512}, func(s *scene) {
			digest(helloSHA512)(s)
			s.request.Body, s.request.BodySHA256 = nil, make([]byte, 32)
		}},
		"after a proxy's": {"", "", whole, func(s *scene) {
			h := s.request.Header
			h["Signature-Input"] = append([]string{`proxy=("@authority");created=1;keyid="proxy"`}, h["Signature-Input"]...)
			h.Add("Signature", "proxy=:AA==:")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(aip.Ed25519)
			s.request.Body = []byte(`{"hello": "world"}`)
			s.request.Header.Set("Content-Digest", helloSHA256+", "+helloSHA512)
			if s.signPlain(c.params, c.lines...); c.change != nil {
				c.change(s)
			}
			s.expect(t, c.want)
		})
	}
}

func TestReplayIgnoresSignatureBytes(t *testing.T) {
	s := newScene(aip.P256)
	value := s.signPlain("", authority)
	s.expect(t, "")
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(value[32:])).FillBytes(value[32:])
	s.request.Header.Set("Signature", "sig=:"+base64.StdEncoding.EncodeToString(value)+":")
	s.expect(t, BindingStale)

	s.signPlain(`;nonce="n"`, authority)
	s.expect(t, "")
	s.signPlain(`;nonce="n"`, authority, `"@method": POST`)
	s.expect(t, BindingStale)
}

// Whatever the two headers say, only the RFC's own signature base passes.
func FuzzSignatureHeaders(f *testing.F) {
	s := rfcExample()
	f.Add(s.request.Header.Get("Signature-Input"), s.request.Header.Get("Signature"))
	f.Add(`a=("@authority" "date";key=1 2);created=1618884473;keyid="test-key-ed25519"`, "a=:AA==:")
	f.Add("a", "a=()")
	signed := must(s.verify()).BindingHash
	f.Fuzz(func(t *testing.T, input, value string) {
		clear(s.spent)
		s.request.Header["Signature-Input"], s.request.Header["Signature"] = []string{input}, []string{value}
		if identity, err := s.verify(); err == nil && identity.BindingHash != signed {
			t.Fatalf("%q and %q passed", input, value)
		}
	})
}
