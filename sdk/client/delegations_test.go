package client

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/aaptest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestADelegationFromEnrolmentToRevocation(t *testing.T) {
	t.Parallel()
	const audience, constraints = "https://shop.example.com", `{"max_amount":{"currency":"USD","value":50}}`
	r, admin, agent := start(t)
	ctx, anonymous, key := t.Context(), must(New(r.URL)), must(jose.Generate(aip.Ed25519))
	expect := func(what string, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
	user := must(admin.Enrol(ctx, "user@example.com", key.Public()))
	delegation := must(aaip.Grant{ID: "del_1", Issuer: aaip.Identity{ID: user.ID}, Subject: aaip.Identity{ID: "bot"}, Scope: []string{"*"},
		Constraints: json.RawMessage(constraints), ExpiresAt: time.Now().Add(time.Hour)}.Sign(key, time.Now()))
	want := TokenRequest{Audience: audience, Delegation: delegation}
	compact := must(agent.Token(ctx, want)).AccessToken

	v := must(verifier.New(ctx, r.URL, audience, verifier.WithReuse()))
	defer v.Close()
	token := must(v.VerifyToken(ctx, compact))
	if token.User.UserID != user.ID || token.User.UserRef != user.UserRef || token.Scope != "read" {
		t.Errorf("the token is %+v, for %+v", token, token.User)
	}
	fine := aaip.Action{Amount: "49.99", Currency: "USD"}
	for action, want := range map[aaip.Action]error{
		fine: nil, {Amount: "50.01", Currency: "USD"}: aaip.ConstraintViolated, {Amount: "10", Currency: "EUR"}: aaip.ConstraintViolated, {}: aaip.ConstraintViolated,
	} {
		expect("the verifier, of "+string(action.Amount), v.CheckAction(ctx, token, "read", action), want)
		_, err := anonymous.VerifyDelegation(ctx, api.VerifyDelegation{Delegation: delegation, Request: &action})
		expect("the registry, of "+string(action.Amount), err, want)
	}
	expect("another scope", v.CheckAction(ctx, token, "write", fine), aip.InsufficientScope)
	later := must(verifier.Offline(must(admin.JWKS(ctx)), nil, audience, verifier.AllowExpiredList(), verifier.WithClock(func() time.Time { return token.ExpiresAt })))
	expect("after its expiry", later.CheckAction(ctx, token, "read", fine), aip.TokenExpired)

	// The client forges one header, and asks the proxy to drop the real one.
	received := make(chan http.Header, 1)
	backend := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { received <- r.Header }))
	defer backend.Close()
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header = http.Header{"Authorization": {"Bearer " + compact}, "X-Agent-Constraints": {"{}"}, "Connection": {"keep-alive, x-agent-constraints"}}
	v.Middleware(httputil.NewSingleHostReverseProxy(must(url.Parse(backend.URL)))).ServeHTTP(httptest.NewRecorder(), request)
	if len(received) == 0 {
		t.Fatal("the middleware refused the token")
	}
	upstream := <-received
	if upstream.Get("X-Agent-Constraints") != constraints || upstream.Get("X-Agent-User") != user.ID || upstream.Get("X-Agent-Delegation") != "del_1" {
		t.Errorf("the upstream got %q", []string{upstream.Get("X-Agent-Constraints"), upstream.Get("X-Agent-User"), upstream.Get("X-Agent-Delegation")})
	}

	_, err := anonymous.RevokeOwn(ctx, must(jose.Generate(aip.Ed25519)), api.RevokeOwn{DelegationID: "del_1"})
	expect("a stranger's revocation", err, aaip.IdentityVerificationFailed)
	revoked := must(anonymous.RevokeOwn(ctx, key, api.RevokeOwn{Delegation: delegation}))
	harness.Eventually(t, "the verifier to follow", func() error {
		if v.Version() < revoked.Version {
			return errors.New("it is behind")
		}
		return nil
	})
	_, err = v.VerifyToken(ctx, compact)
	expect("the token", err, aip.TokenRevoked)
	expect("an action under way", v.CheckAction(ctx, token, "read", fine), aip.TokenRevoked)
	if _, err = agent.Token(ctx, want); err == nil || !strings.Contains(err.Error(), "DELEGATION_REVOKED") {
		t.Errorf("a new token: %v", err)
	}
}

func TestProve(t *testing.T) {
	t.Parallel()
	now := time.Now() // it stands still, so that no proof is late
	r := registrytest.New(t, func(o *registrytest.Options) { o.Registry.Now = func() time.Time { return now } })
	c, key := must(New(r.URL)), must(aap.GenerateKey())
	result := must(c.Prove(t.Context(), key, func(_ context.Context, c aap.Challenge) (string, error) { return aaptest.Solve(c), nil }))
	if result.PublicID != key.PublicID() || result.Attestation == "" {
		t.Errorf("got %+v", result)
	}
	wrong := func(context.Context, aap.Challenge) (string, error) { return "no idea", nil }
	_, err := c.Prove(t.Context(), key, wrong)
	if refused, ok := errors.AsType[*ProofError](err); !ok || refused.Result.Checks.SolutionValid || !refused.Result.Checks.SignatureValid {
		t.Errorf("a wrong answer: %v", err)
	}
	_, err = c.Prove(t.Context(), key, func(context.Context, aap.Challenge) (string, error) { return "", errors.ErrUnsupported })
	if !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a failing solver: %v", err)
	}
	_, err = must(New(r.URL+"/v1")).Prove(t.Context(), key, wrong)
	if problem, ok := errors.AsType[*api.Problem](err); !ok || problem.Code != "route_not_found" {
		t.Errorf("a wrong URL: %v", err)
	}
}
