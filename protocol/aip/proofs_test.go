package aip

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

func wantText(t *testing.T, what string, got error, want string) {
	t.Helper()
	if (got == nil) != (want == "") || (got != nil && !strings.Contains(got.Error(), want)) {
		t.Errorf("%s: got %v, want %q", what, got, want)
	}
}

func TestDPoP(t *testing.T) {
	proof := must(NewDPoP(agentKey.private, "POST", audience+"?a=1#b", "token", noon))
	jwk := must(strictjson.Marshal(agentKey.Public.JWK()))
	signed := func(key testKey, typ string, jwk []byte, jti string) DPoP {
		claims := dpopClaims{jti, "POST", audience, float64(noon.Unix()), jose.Digest([]byte("token"))}
		return DPoP{must(key.SignJWT(jose.Header{Typ: typ, JWK: jwk}, claims)), "POST", audience}
	}
	for name, c := range map[string]struct {
		proof DPoP
		age   time.Duration
		want  string
	}{
		"same URL":     {DPoP{proof, "POST", "HTTPS://MCP.example.com:443/api?c"}, 59 * time.Second, ""},
		"fast clock":   {DPoP{proof, "POST", audience}, -30 * time.Second, ""},
		"old":          {DPoP{proof, "POST", audience}, time.Minute, "iat"},
		"future":       {DPoP{proof, "POST", audience}, -31 * time.Second, "iat"},
		"method":       {DPoP{proof, "GET", audience}, 0, "htm"},
		"path":         {DPoP{proof, "POST", audience + "/"}, 0, "htu"},
		"scheme":       {DPoP{proof, "POST", "http://mcp.example.com/api"}, 0, "htu"},
		"port":         {DPoP{proof, "POST", "https://mcp.example.com:8443/api"}, 0, "htu"},
		"no URL":       {DPoP{proof, "POST", "/api"}, 0, "not known"},
		"no jti":       {signed(agentKey, typDPoP, jwk, ""), 0, "jti"},
		"typ":          {signed(agentKey, "JWT", jwk, "j"), 0, "typ"},
		"no key":       {signed(agentKey, typDPoP, nil, "j"), 0, "jwk"},
		"private key":  {signed(agentKey, typDPoP, edited(jwk, "{", `{"d":"x",`), "j"), 0, "public jwk"},
		"borrowed key": {signed(rootKey, typDPoP, jwk, "j"), 0, "signature"},
	} {
		key, nonce, err := c.proof.Verify("token", noon.Add(c.age))
		wantText(t, name, err, c.want)
		if err == nil && (key.Thumbprint() != agentKey.Public.Thumbprint() || nonce.Expires.Before(noon.Add(maxDPoPAge))) {
			t.Errorf("%s: got the key %s, and %v", name, key.Thumbprint(), nonce)
		}
	}
}

func verifyAssertion(compact string, now time.Time) (Nonce, error) {
	a, err := ParseAssertion(compact)
	if err != nil {
		return Nonce{}, err
	}
	return a.Verify(agentKey.Public, now, audience, "")
}

func TestAssertion(t *testing.T) {
	a := must(ParseAssertion(must(NewAssertion(agentKey.private, "ann", audience, "next", noon))))
	nonce, err := a.Verify(agentKey.Public, noon, audience)
	if err != nil || a.Subject() != "ann" || a.NewKey() != "next" || nonce.Expires.Before(noon.Add(5*time.Minute)) {
		t.Errorf("got %+v, %v, %v", a.claims, nonce, err)
	}
	_, err = a.Verify(rootKey.Public, noon, audience)
	wantText(t, "another key", err, "signature")
	_, err = a.Verify(agentKey.Public, noon)
	wantText(t, "no audience", err, "aud")

	at := func(claim string, seconds int64) string { return fmt.Sprintf(`"%s":%d`, claim, noon.Unix()+seconds) }
	aud, exp := `"`+audience+`"`, at("exp", 60)
	good := []byte(`{"iss":"ann","sub":"ann","jti":"j","aud":` + aud + `,` + exp + `}`)
	for _, c := range []struct{ typ, old, replacement, want string }{
		{"", "{", `{"extra":1,`, ""},
		{"client-authentication+jwt", aud, `["x",` + aud + `]`, ""},
		{"JWT", exp, at("exp", 600) + ".5," + at("iat", 30), ""},
		{FormatAIP.Typ(), "{", "{", "typ"},
		{typDPoP, "{", "{", "typ"},
		{"", `"iss":"ann"`, `"iss":"bob"`, "iss"},
		{"", `"jti":"j",`, "", "jti"},
		{"", aud, `"other"`, "aud"},
		{"", aud, `[` + aud + `,1]`, "aud"},
		{"", aud, "null", "aud"},
		{"", "," + exp, "", "exp"},
		{"", exp, at("exp", 0), "exp"},
		{"", exp, at("exp", 602), "10 minutes"},
		{"", exp, at("exp", 3600) + "," + at("iat", -600), ""},
		{"", exp, at("exp", 3600) + "," + at("iat", -601), "10 minutes"},
		{"", exp, exp + "," + at("iat", -3600), ""},
		{"", exp, `"exp":1e300,` + at("iat", 0), ""},
		{"", exp, `"exp":1e300,` + at("iat", 31), "future"},
		{"", exp, exp + "," + at("iat", -86400), "a day"}, // its jti has been forgotten
		{"", exp, exp + "," + at("nbf", 31), "future"},
	} {
		_, err := verifyAssertion(must(agentKey.SignJWT(jose.Header{Typ: c.typ}, json.RawMessage(edited(good, c.old, c.replacement)))), noon)
		wantText(t, c.typ+" "+c.replacement, err, c.want)
	}
	if jtiNonce("assertion", agentKey.Public, "j", noon) == jtiNonce("assertion", rootKey.Public, "j", noon) {
		t.Error("one key can use up another's jti")
	}
}

// Whatever an agent signs, a proof that passes has a nonce that outlives it, and is kept for a day at most.
func FuzzProofClaims(f *testing.F) {
	f.Add(fmt.Sprintf(`{"iss":"a","sub":"a","jti":"j","aud":%q,"htm":"GET","htu":%[1]q,"iat":%d,"exp":%[2]d.5}`, audience, noon.Unix()))
	for _, life := range []int64{3600, 90_000} {
		f.Add(fmt.Sprintf(`{"iss":"a","sub":"a","jti":"j","aud":%q,"iat":%d,"exp":%d}`, audience, noon.Unix(), noon.Unix()+life))
	}
	f.Fuzz(func(t *testing.T, claims string) {
		check := func(header jose.Header, verify func(compact string, now time.Time) (Nonce, error)) {
			compact, _ := agentKey.SignJWT(header, json.RawMessage(claims))
			nonce, err := verify(compact, noon)
			if _, later := verify(compact, nonce.Expires); err == nil && (later == nil || !nonce.Expires.After(noon) || nonce.Expires.Sub(noon) > longestRemembered+time.Minute) {
				t.Fatalf("%s has the nonce %v", claims, nonce)
			}
		}
		check(jose.Header{Typ: typDPoP, JWK: must(strictjson.Marshal(agentKey.Public.JWK()))}, func(compact string, now time.Time) (Nonce, error) {
			_, nonce, err := DPoP{compact, "GET", audience}.Verify("", now)
			return nonce, err
		})
		check(jose.Header{}, verifyAssertion)
	})
}

func TestAProofTellsASlashFromAnEncodedOne(t *testing.T) {
	for signed, passes := range map[string]bool{"/a/b|c": false, "/a%2Fb|c": true, "/a%2Fb%7Cc": true} {
		proof := must(NewDPoP(must(jose.Generate(Ed25519)), "GET", "https://mcp.example.com"+signed, "", noon))
		if _, _, err := (DPoP{proof, "GET", "https://mcp.example.com/a%2Fb|c"}).Verify("", noon); (err == nil) != passes {
			t.Errorf("a proof for %s: got %v", signed, err)
		}
	}
}
