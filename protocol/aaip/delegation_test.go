package aaip

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

var (
	now       = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	key       = ed25519.NewKeyFromSeed([]byte(strings.Repeat("k", 32)))
	publicHex = hex.EncodeToString(key[32:])
	// unsigned is in canonical form, spelled out so that the tests do not lean on the code that they check.
	unsigned = `{"aaip_version":"1.0","delegation":{"constraints":{"max_amount":{"currency":"USD","value":50}},` +
		`"expires_at":"2030-01-01T20:00:00Z","id":"del_1","issued_at":"2030-01-01T12:00:00Z",` +
		`"issuer":{"id":"user@example.com","public_key":"` + publicHex + `","type":"oauth"},"not_before":"2030-01-01T11:59:00Z",` +
		`"scope":["payments:send","data:read:*"],"subject":{"id":"book-agent","type":"custom"}}}`
)

func signed(text string) string {
	return text[:len(text)-1] + `,"signature":"` + hex.EncodeToString(ed25519.Sign(key, []byte(text))) + `"}`
}

func edit(t *testing.T, text, from, to string) string {
	t.Helper()
	if !strings.Contains(text, from) {
		t.Fatalf("the document has no %s", from)
	}
	return strings.Replace(text, from, to, 1)
}

// codeOf returns the code of a refusal, and "" for none.
func codeOf(t *testing.T, err error) Code {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	if err == nil {
		return ""
	} else if !ok || !errors.Is(err, e.Code) {
		t.Fatalf("%v is not an *Error", err)
	}
	if _, err := strictjson.Marshal(ErrorBody{e}); err != nil {
		t.Fatalf("%v has no body: %v", e, err)
	}
	return e.Code
}

func verified(t *testing.T, text string) *Delegation {
	t.Helper()
	d, err := Verify([]byte(text), now)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestReferenceVectors(t *testing.T) {
	data, err := os.ReadFile("../../../shared/vectors/aaip-delegations.json")
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the reference vectors are not beside the checkout")
	}
	var vectors struct {
		At    time.Time `json:"verify_at"`
		Cases []struct {
			Name       string          `json:"name"`
			Error      Code            `json:"error"`
			Delegation json.RawMessage `json:"delegation"`
		} `json:"cases"`
	}
	if err := strictjson.Unmarshal(data, &vectors); err != nil || len(vectors.Cases) == 0 {
		t.Fatal("no cases: ", err)
	}
	for _, c := range vectors.Cases {
		if _, err := Verify(c.Delegation, vectors.At); codeOf(t, err) != c.Error {
			t.Errorf("%s: got %v, want %q", c.Name, err, c.Error)
		}
	}
}

func TestSign(t *testing.T) {
	grant := Grant{
		ID: "del_1", Issuer: Identity{ID: "user@example.com"}, Subject: Identity{ID: "book-agent"},
		Scope: []string{"payments:send", "data:read:*"}, ExpiresAt: now.Add(8 * time.Hour),
	}
	grant.Constraints, _ = strictjson.Marshal(Constraints{MaxAmount: &Money{"50.00", "USD"}})
	if got, err := grant.Sign(key, now); string(got) != signed(unsigned) {
		t.Errorf("got %s, %v", got, err)
	}
	bare := Grant{Issuer: Identity{ID: "did:example:1"}, Subject: grant.Subject, Scope: grant.Scope, ExpiresAt: grant.ExpiresAt}
	one, _ := bare.Sign(key, now)
	two, _ := bare.Sign(key, now)
	if d := verified(t, string(one)); d.ID == verified(t, string(two)).ID || d.Constraints != nil || d.Issuer.Type != DID {
		t.Errorf("defaults: %+v", d)
	}
	for name, spoil := range map[string]func(*Grant){
		"no scope":        func(g *Grant) { g.Scope = nil },
		"no expiry":       func(g *Grant) { g.ExpiresAt = time.Time{} },
		"starts too late": func(g *Grant) { g.NotBefore = g.ExpiresAt },
		"amount rounded":  func(g *Grant) { g.Constraints = []byte(`{"max_amount":{"value":9007199254740995,"currency":"USD"}}`) },
	} {
		g := grant
		spoil(&g)
		if _, err := g.Sign(key, now); codeOf(t, err) != InvalidFieldFormat {
			t.Errorf("%s: %v", name, err)
		}
	}
	p256, _ := jose.Generate(jose.P256)
	if _, err := grant.Sign(p256, now); err == nil {
		t.Error("a P-256 key signed")
	}
}

func TestVerify(t *testing.T) {
	for _, c := range []struct {
		from, to string
		want     Code
		field    string
	}{
		{`"1.0"`, `"2.0"`, InvalidDelegation, ""},
		{`"id":"del_1",`, ``, MissingRequiredField, "delegation.id"},
		{`"not_before"`, `"Not_Before"`, MissingRequiredField, "delegation.not_before"},
		{`"currency":"USD",`, ``, MissingRequiredField, "delegation.constraints.max_amount.currency"},
		{`"id":"del_1"`, `"id":"del_1","id":"del_2"`, InvalidFieldFormat, "delegation.id"},
		{`del_1`, `1`, InvalidFieldFormat, "delegation.id"},
		{`"oauth"`, `"saml"`, InvalidFieldFormat, "delegation.issuer.type"},
		{`"oauth"`, `"did"`, InvalidFieldFormat, "delegation.issuer.id"},
		{`"custom"`, `"oauth"`, InvalidFieldFormat, "delegation.subject.id"},
		{`book-agent`, `a\nb`, InvalidFieldFormat, "delegation.subject.id"},
		{publicHex, "01" + strings.Repeat("0", 62), InvalidFieldFormat, "delegation.issuer.public_key"},
		{`payments:send`, `payments:send admin`, InvalidFieldFormat, "delegation.scope.0"},
		{`["payments:send","data:read:*"]`, `"*"`, InvalidFieldFormat, "delegation.scope"},
		{`{"max_amount":{"currency":"USD","value":50}}`, `[]`, InvalidFieldFormat, "delegation.constraints"},
		{`USD`, `ABC`, InvalidFieldFormat, "delegation.constraints.max_amount.currency"},
		{`:50`, `:1e999999999`, InvalidFieldFormat, "delegation.constraints.max_amount.value"},
		{`T20:00:00Z`, `T20:00:00`, InvalidFieldFormat, "delegation.expires_at"},
		{`2030-01-01T20:00:00Z`, `9999-12-31T23:59:59-05:00`, InvalidFieldFormat, "delegation.expires_at"},
		{`T20:00:00Z`, `T12:00:00Z`, DelegationExpired, ""},
		{`T20:00:00Z`, `T13:59:59+02:00`, DelegationExpired, ""},
		{`T11:59:00Z`, `T12:00:00.001Z`, DelegationNotYetValid, ""},
		{`T12:00:00Z`, `T12:05:01Z`, DelegationNotYetValid, ""},
		{`T12:00:00Z`, `T12:05:00Z`, "", ""},
		{`T11:59:00Z`, `T12:00:00Z`, "", ""},
		{`T20:00:00Z`, `T12:00:00,5Z`, "", ""},
		{`T20:00:00Z`, `T08:00-05`, "", ""},
		{`2030-01-01T20:00:00Z`, `20300101T200000+0100`, "", ""},
		{`USD`, `XCG`, "", ""},
		{`:50`, `:50.0`, "", ""},
		{`:50`, `:9007199254740993`, "", ""},
		{`{"max_amount"`, `{"extra":[1.0,"<é>"],"max_amount"`, "", ""},
	} {
		_, err := Verify([]byte(signed(edit(t, unsigned, c.from, c.to))), now)
		if e, _ := errors.AsType[*Error](err); codeOf(t, err) != c.want || (e != nil && e.Details.Field != c.field) {
			t.Errorf("%s as %s: got %v, want %q in %q", c.from, c.to, err, c.want, c.field)
		}
	}
}

func TestChangesAfterSigning(t *testing.T) {
	for _, c := range []struct {
		from, to string
		want     Code
	}{
		{`:50`, `: 5.0e1 `, ""},
		{`{`, "\ufeff{\r\n", ""},
		{`book`, `\u0062ook`, ""},
		{`:50`, `:51`, SignatureInvalid},
		{`:50`, `:50.000000000000001`, SignatureInvalid}, // the same float64
		{`{"max_amount"`, `{"extra":1,"max_amount"`, SignatureInvalid},
		{`{`, `{"extra":1,`, SignatureInvalid},
		{`T20:00`, `T10:00`, DelegationExpired}, // time comes before the signature
		{`"signature":"`, `"signature":"00`, InvalidFieldFormat},
		{`"signature"`, `"sig"`, MissingRequiredField},
		{`{`, `[{`, InvalidDelegation},
	} {
		if _, err := Verify([]byte(edit(t, signed(unsigned), c.from, c.to)), now); codeOf(t, err) != c.want {
			t.Errorf("%s as %s: got %v, want %q", c.from, c.to, err, c.want)
		}
	}
}

func TestAuthorize(t *testing.T) {
	d := verified(t, signed(unsigned))
	for scope, want := range map[string]Code{
		"": "", "payments:send": "", "data:read:profile": "", "data:read:*": "",
		"payments:refund": ScopeInsufficient, "data:*": ScopeInsufficient, "data:read:a admin": InvalidFieldFormat,
	} {
		if err := d.Authorize(scope, nil, now); codeOf(t, err) != want {
			t.Errorf("%q: got %v, want %q", scope, err, want)
		}
	}
	e, _ := errors.AsType[*Error](d.Authorize("payments:send", &Action{Amount: "50.01", Currency: "USD"}, now))
	const want = `{"error":{"code":"CONSTRAINT_VIOLATED","message":"Amount 50.01 exceeds maximum 50 USD",` +
		`"details":{"delegation_id":"del_1","constraint_type":"max_amount","attempted_value":50.01,"limit":50}}}`
	if body, _ := strictjson.Marshal(ErrorBody{e}); string(body) != want || e.Code.Status() != 403 || InvalidDelegation.Status() != 400 {
		t.Errorf("got %s", body)
	}
	closed := verified(t, signed(edit(t, unsigned, `50}}`, `50},"time_window":{"end":"2030-01-01T11:00:00Z"}}`)))
	if err := closed.Authorize("", nil, now); codeOf(t, err) != ConstraintViolated {
		t.Errorf("a closed window, with no action: %v", err)
	}
	if got := d.ScopeWithin([]string{"payments:*", "data:read:profile", "email:send"}); !slices.Equal(got, []string{"data:read:profile", "payments:send"}) {
		t.Errorf("ScopeWithin gave %q", got)
	}
}

func TestIdentities(t *testing.T) {
	d := verified(t, signed(unsigned))
	own, _ := jose.NewPublicKey(key.Public())
	if err := errors.Join(d.CheckIssuer(own), d.CheckSubject("Book-Agent")); err != nil {
		t.Error(err)
	}
	other, _ := jose.NewPublicKey(ed25519.NewKeyFromSeed(make([]byte, 32)).Public())
	kelvin := verified(t, signed(edit(t, unsigned, "book", "boo\u212a")))
	for i, err := range []error{d.CheckIssuer(other), d.CheckIssuer(aip.PublicKey{}), d.CheckSubject("other"), kelvin.CheckSubject("book-agent")} {
		if codeOf(t, err) != IdentityVerificationFailed {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

// Whatever verifies under the test's key says what that key signed.
func FuzzVerify(f *testing.F) {
	good := signed(unsigned)
	for _, seed := range []string{good, unsigned, strings.Replace(good, ":50", ":50.0", 1), "null"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := Verify(data, now)
		if codeOf(t, err) != "" {
			return
		}
		again, _ := d.Sign(key, now)
		if string(again) != good || d.Authorize("", &Action{Amount: "50.000000000000000001", Currency: "USD"}, now) == nil {
			t.Fatalf("%s verifies", data)
		}
	})
}
