package aip

import (
	"crypto/rand"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestARememberedTokenIsCheckedLikeAnyOther(t *testing.T) {
	var memo Memo
	compact, want := must(sampleToken().Sign(tokenKey.Signer)), Expected{Audience: audience, Reuse: true}
	verify := func(trust Trust, compact string, want Expected, now time.Time) (*Token, error) {
		trust.Memo = &memo
		token, _, err := trust.VerifyToken(compact, want, now)
		return token, err
	}
	must(verify(trusting(), compact, Expected{Audience: audience}, noon))
	if memo.recall(compact) != nil {
		t.Error("a token that passes once takes room")
	}
	for range 2 { // neither the first caller nor a later one can change what is remembered
		token := must(verify(trusting(), compact, want, noon))
		if !isSample(token) || memo.recall(compact) == nil {
			t.Fatalf("got %+v", token)
		}
		token.Scope = "*"
		token.User.UserRef = "other"
		token.Binding.ProcessID++
	}

	kid := tokenKey.Public.Thumbprint()
	retired := trusting()
	delete(retired.Keys, kid)
	replaced := trusting()
	replaced.Keys[kid] = SigningKey{Public: fixedKey(P256, 9).Public, Purpose: PurposeToken, Status: StatusActive}
	for name, c := range map[string]struct {
		trust   Trust
		compact string
		want    Expected
		after   time.Duration
		code    Code
	}{
		"its agent":        {trusting(revoked(RevokedAgents, "ann")), compact, want, 0, AgentRevoked},
		"its person":       {trusting(revoked(RevokedUsers, "u")), compact, want, 0, TokenRevoked},
		"its key, revoked": {trusting(revoked(RevokedKeys, kid)), compact, want, 0, KeyRevoked},
		"its key, retired": {retired, compact, want, 0, KeyUnknown},
		"another key":      {replaced, compact, want, 0, SignatureInvalid},
		"its expiry":       {trusting(), compact, want, time.Minute, TokenExpired},
		"another audience": {trusting(), compact, Expected{Audience: "other", Reuse: true}, 0, AudienceMismatch},
		"other claims":     {trusting(), strings.Replace(compact, ".e", ".f", 1), want, 0, SignatureInvalid},
	} {
		_, err := verify(c.trust, c.compact, c.want, noon.Add(c.after))
		wantError(t, name, err, c.code)
	}
}

func TestAMemoIsBounded(t *testing.T) {
	var memo Memo
	const size = 100 << 10
	var tokens []string
	for range 3 * memoBytes / size {
		tokens = append(tokens, rand.Text()+strings.Repeat("x", size))
		memo.remember(tokens[len(tokens)-1], sampleToken())
	}
	forgotten := func(compact string) bool { return memo.recall(compact) == nil }
	if held := len(slices.DeleteFunc(slices.Clone(tokens), forgotten)) * size; held > 2*memoBytes || held < memoBytes-size || !forgotten(tokens[0]) {
		t.Errorf("it holds %d bytes of tokens", held)
	}
}
