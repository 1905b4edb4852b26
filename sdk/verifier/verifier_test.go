package verifier

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

// saved is an offline verifier, with the keys that it trusts.
type saved struct {
	*Verifier
	root, key aip.Signer
}

func offline(list aip.List, opts ...Option) saved {
	roots, tokens := newLine(aip.Ed25519), newLine(aip.P256)
	v := must(Offline(jwksOf(roots, tokens), must(list.Sign(roots.active)), audience, append(opts, quiet)...))
	return saved{v, roots.active, tokens.active}
}

func (s saved) token(edit func(*aip.Token)) string {
	c := claims("ann")
	edit(c)
	return must(c.Sign(s.key))
}

func TestRefusals(t *testing.T) {
	superseded := entry(aip.SupersededAIDs, "old")
	superseded.BelowRevision = 2
	v := offline(fullList(1, superseded))
	payload := strings.Split(token(v.key, "ann"), ".")[1]
	forge := func(header string, sign func([]byte) ([]byte, error)) string {
		signed := jose.Base64.EncodeToString([]byte(`{"typ":"aip+jwt","kid":"`+kid(v.key)+`",`+header+`}`)) + "." + payload
		return signed + "." + jose.Base64.EncodeToString(must(sign([]byte(signed))))
	}
	mac := func(secret []byte) func([]byte) ([]byte, error) {
		return func(message []byte) ([]byte, error) {
			h := hmac.New(sha256.New, secret)
			h.Write(message)
			return h.Sum(nil), nil
		}
	}
	stranger := newKey(aip.P256)
	var list aip.List
	if err := strictjson.Unmarshal(must(fullList(1).Sign(v.root)), &list); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		token string
		want  error
	}{
		"the forger's control": {forge(`"alg":"ES256"`, v.key.Sign), nil},
		"alg none":             {forge(`"alg":"none"`, func([]byte) ([]byte, error) { return nil, nil }), aip.SignatureInvalid},
		"HS256 with the PEM":   {forge(`"alg":"HS256"`, mac([]byte(v.key.Public.PEM()))), aip.SignatureInvalid},
		"HS256 with the DER":   {forge(`"alg":"HS256"`, mac(v.key.Public.DER())), aip.SignatureInvalid},
		"embedded key":         {forge(fmt.Sprintf(`"alg":"ES256","jwk":%s`, must(strictjson.Marshal(stranger.Public.JWK()))), stranger.Sign), aip.SignatureInvalid},
		"another's kid":        {forge(`"alg":"ES256"`, stranger.Sign), aip.SignatureInvalid},
		"unknown key":          {token(stranger, "ann"), aip.KeyUnknown},
		"root key":             {token(v.root, "ann"), aip.SignatureInvalid},
		"a list's JWT":         {list.Signature, aip.SignatureInvalid},
		"empty":                {"", aip.SignatureInvalid},
		"wrong audience":       {v.token(func(c *aip.Token) { c.Audience += "/" }), aip.AudienceMismatch},
		"no proof":             {v.token(func(c *aip.Token) { c.Confirm = &aip.Confirmation{Thumbprint: kid(stranger)} }), aip.BindingMismatch},
		"superseded":           {token(v.key, "old"), aip.AIDSuperseded},
	} {
		got, err := v.VerifyToken(t.Context(), c.token)
		if wantError(t, name, err, c.want); (got == nil) != (c.want != nil) || errors.Is(err, ErrUnavailable) {
			t.Errorf("%s: got %v with %v", name, got, err)
		}
	}
	_, err := v.VerifyAID(t.Context(), aid(v.root, "old"))
	wantError(t, "a superseded AID", err, aip.AIDSuperseded)
}

func TestTokenPassesOnce(t *testing.T) {
	for want, opts := range map[int64][]Option{1: nil, 64: {WithReuse()}} {
		v := offline(fullList(1), opts...)
		compact := token(v.key, "ann")
		_, err := v.VerifyToken(t.Context(), compact, WithScopes("admin"))
		wantError(t, "a refusal, which spends nothing", err, aip.InsufficientScope)
		var (
			passed atomic.Int64
			uses   sync.WaitGroup
		)
		for range 64 {
			uses.Go(func() {
				if _, err := v.VerifyToken(t.Context(), compact); err == nil {
					passed.Add(1)
				} else {
					wantError(t, "a second use", err, aip.ReplayDetected)
				}
			})
		}
		if uses.Wait(); passed.Load() != want {
			t.Errorf("passed %d times, want %d", passed.Load(), want)
		}
	}
}

func TestChecks(t *testing.T) {
	hash := strings.Repeat("ab", 32)
	v := offline(fullList(1), WithReuse(), WithPolicyHash(hash), WithScopes("repos.get"))
	good := v.token(func(c *aip.Token) { c.PolicyHash, c.Binding = hash, &aip.Binding{ProcessID: 7} })
	for _, c := range []struct {
		token string
		check Check
		want  error
	}{
		{token(v.key, "ann"), WithReuse(), aip.PolicyChanged},
		{v.token(func(c *aip.Token) { c.PolicyHash, c.Scope = hash, "a" }), WithScopes("a"), aip.InsufficientScope},
		{good, WithBinding(aip.BindProcess, &aip.Binding{ProcessID: 8}), aip.BindingMismatch},
		{good, WithBinding(aip.BindProcess, &aip.Binding{ProcessID: 7}), nil},
		{good, WithScopes("admin"), aip.InsufficientScope},
		{good, WithScopes("issues.create"), nil},
	} {
		_, err := v.VerifyToken(t.Context(), c.token, c.check)
		wantError(t, "VerifyToken", err, c.want)
	}
}

func TestOffline(t *testing.T) {
	roots, tokens := newLine(aip.Ed25519), newLine(aip.P256)
	root := roots.active
	list := must(fullList(3).Sign(root))
	roots.rotate()
	jwks, now := jwksOf(roots, tokens), time.Now()
	clock := WithClock(func() time.Time { return now })

	v := must(Offline(jwks, list, "", clock))
	_, err := v.VerifyAID(t.Context(), aid(root, "ann"))
	wantError(t, "an AID", err, nil)
	_, err = v.VerifyToken(t.Context(), token(tokens.active, "ann"))
	wantError(t, "a token, with no audience", err, aip.AudienceMismatch)
	for name, bad := range map[string][]byte{"no list": nil, "a delta": must(delta(0, 3).Sign(root)), "a JWKS": jwks} {
		if _, err := Offline(jwks, bad, ""); err == nil {
			t.Errorf("%s was taken as the list", name)
		}
	}

	now = now.Add(listLife)
	_, err = v.VerifyAID(t.Context(), aid(root, "ann"))
	wantError(t, "after the list expired", err, aip.ListExpired)
	_, err = Offline(jwks, list, "", clock)
	wantError(t, "an expired list", err, aip.ListExpired)
	for _, list := range [][]byte{list, nil} {
		_, err = must(Offline(jwks, list, "", clock, AllowExpiredList())).VerifyAID(t.Context(), aid(root, "ann"))
		wantError(t, "an expired list, allowed", err, nil)
	}
}

func TestMemoryNonces(t *testing.T) {
	store, start := NewMemoryNonces(2), time.Unix(1e9, 0)
	for i, step := range []struct {
		id           string
		expires, now float64
		want         string
	}{
		{"long", 100, 0, "fresh"},
		{"short", 10.5, 0, "fresh"},
		{"third", 100, 10.2, "full"},
		{"short", 10.5, 10.2, "used"},
		{"third", 100, 11, "fresh"},
		{"short", 10.5, 10.4, "used"}, // by a caller that read the clock before it was forgotten
		{"long", 100, 99, "used"},
		{"fourth", 200, 100, "fresh"},
		{"long", 100, 99, "used"},
		{"fifth", 200, 100, "fresh"},
	} {
		at := func(seconds float64) time.Time { return start.Add(time.Duration(seconds * float64(time.Second))) }
		fresh, err := store.Spend(t.Context(), aip.Nonce{ID: step.id, Expires: at(step.expires)}, at(step.now))
		if fresh != (step.want == "fresh") || (err != nil) != (step.want == "full") {
			t.Errorf("step %d: got %v, %v, want %s", i, fresh, err, step.want)
		}
	}
}

func TestOneAgentCannotFillTheNonceStore(t *testing.T) {
	now := time.Now()
	v := offline(fullList(1), WithNonceStore(NewMemoryNonces(20)), WithClock(func() time.Time { return now }))
	passes := func(tries int, workload string, id func(int) string) (passed int) {
		for i := range tries {
			_, err := v.VerifyToken(t.Context(), v.token(func(c *aip.Token) {
				c.AgentID, c.Workload, c.ExpiresAt = id(i), workload, now.Add(time.Minute)
			}))
			if err == nil {
				passed++
			} else {
				wantError(t, "beyond its share", err, ErrUnavailable)
			}
		}
		return passed
	}
	hog := func(int) string { return "hog" }
	must(v.VerifyToken(t.Context(), token(v.key, "ann"))) // it outlives the others, so they are swept one by one
	got := []int{
		passes(30, "", hog),
		passes(30, "ci", func(i int) string { return "ci@" + strconv.Itoa(i) }),
		passes(1, "", func(int) string { return "bob" }),
	}
	now = now.Add(2 * time.Minute)
	got = append(got, passes(30, "", hog))
	if want := []int{10, 5, 1, 10}; !slices.Equal(got, want) {
		t.Errorf("an agent, a workload, a newcomer and the first again passed %v times, want %v", got, want)
	}
}

func loaded(entries int, opts ...Option) saved {
	list := fullList(1)
	for i := range entries {
		list.Add(entry(aip.RevokedAgents, "agent-"+strconv.Itoa(i)))
	}
	return offline(list, opts...)
}

// BenchmarkVerifyToken alternates between the two, so that a busy machine slows both alike.
func BenchmarkVerifyToken(b *testing.B) {
	v := loaded(100_000)
	var bare, whole time.Duration
	for b.Loop() {
		compact := token(v.key, "ann")
		dot := strings.LastIndexByte(compact, '.')
		signed, signature := []byte(compact[:dot]), must(jose.Base64.DecodeString(compact[dot+1:]))
		began := time.Now()
		digest := sha256.Sum256(signed)
		ok := ecdsa.Verify(v.key.Public.Crypto().(*ecdsa.PublicKey), digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:]))
		middle := time.Now()
		if _, err := v.VerifyToken(b.Context(), compact); err != nil || !ok {
			b.Fatal(ok, err)
		}
		bare, whole = bare+middle.Sub(began), whole+time.Since(middle)
	}
	b.ReportMetric(float64(whole)/float64(b.N), "ns/op")
	b.ReportMetric(float64(bare)/float64(b.N), "ES256-ns/op")
	b.ReportMetric(float64(whole)/float64(bare), "ratio")
}

func BenchmarkDelta(b *testing.B) {
	for _, entries := range []int{10, 100_000} {
		b.Run(strconv.Itoa(entries), func(b *testing.B) {
			v := loaded(entries)
			for b.Loop() {
				b.StopTimer()
				document := must(delta(v.Version(), v.Version()+1, entry(aip.RevokedTokens, strconv.FormatInt(v.Version(), 10))).Sign(v.root))
				b.StartTimer()
				if applied, err := v.takeList(b.Context(), bytes.NewReader(document)); !applied {
					b.Fatal(err)
				}
			}
		})
	}
}
