//go:build e2e || deploy

package gateway_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

const lacksScope = `Bearer error="insufficient_scope", scope="tools:call", error_description="insufficient_scope"`

func badToken(code aip.Code) string {
	return fmt.Sprintf(`Bearer error="invalid_token", error_description=%q`, code)
}

func badProof(code aip.Code) string {
	return fmt.Sprintf(`DPoP error="invalid_dpop_proof", error_description=%q`, code)
}

// runCommonChecks runs those that every gateway must pass.
func (g gateway) runCommonChecks(t *testing.T, name string) {
	t.Run(name+" tokens", g.testTokens)
	t.Run(name+" largest token", g.testLargestToken)
	t.Run(name+" DPoP", g.testDPoP)
	t.Run(name+" forged headers", g.testForgedHeaders)
	t.Run(name+" options", g.testOptions)
}

func (g gateway) testTokens(t *testing.T) {
	a := g.agent(t, scope)
	first, second := g.bearer(t, a), g.bearer(t, a)
	if got := g.passes(t, "POST /a%2Fb?c=d+e", first, strings.Repeat("é\r\n\x00", 100_000)).Get("X-Agent-Id"); got != a.id {
		t.Errorf("X-Agent-Id is %q, want %q", got, a.id)
	}
	g.refuses(t, "GET /", first, http.StatusUnauthorized, badToken(aip.ReplayDetected))
	g.refuses(t, "GET /", http.Header{"X-Agent-Id": {a.id}}, http.StatusUnauthorized, "Bearer")
	must(g.admin.Revoke(t.Context(), api.Revoke{Type: api.RevokeAgent, Target: a.id}))
	if g.guarded { // it hears a moment later
		harness.Eventually(t, "the revocation", func() error {
			if resp, _ := g.send(t, "GET /", first, ""); !strings.Contains(resp.Header.Get("WWW-Authenticate"), string(aip.AgentRevoked)) {
				return errors.New(resp.Status)
			}
			return nil
		})
	}
	g.refuses(t, "GET /", second, http.StatusUnauthorized, badToken(aip.AgentRevoked))
}

// adminPolicy is what testPolicy needs the guard to have.
const adminPolicy = "- {path: /admin/*, scopes: [admin]}\n- path: /*\n"

func (g gateway) testPolicy(t *testing.T) {
	const lacksAdmin = `Bearer error="insufficient_scope", scope="admin tools:call", error_description="insufficient_scope"`
	a := g.agent(t, scope)
	g.passes(t, "POST /open", g.bearer(t, a), "body")
	g.passes(t, "GET /admin/a", g.bearer(t, g.agent(t, scope, "admin")), "")
	unclean := "" // the guard refuses such a path outright
	if g.cleansPaths {
		unclean = lacksAdmin
	}
	for path, challenge := range map[string]string{
		"/admin/a": lacksAdmin, "/%41dmin/a": lacksAdmin, "/admin%2Fa": "",
		"/open/../admin/a": unclean, "//admin/a": unclean, "/open/%2e%2e/admin/a": unclean,
	} {
		header := g.bearer(t, a)
		header.Set("X-Forwarded-Uri", "/open")
		g.refuses(t, "GET "+path, header, http.StatusForbidden, challenge)
	}
	// Each gets round the policy at some service, so it must be refused or removed.
	for name, value := range map[string]string{
		"X-HTTP-Method-Override": "DELETE", "X-HTTP-Method": "DELETE", "X-Method-Override": "DELETE", "X-Original-URL": "/admin/a",
		"X-Rewrite-URL": "/admin/a", "X-Script-Name": "/open", "SCRIPT_NAME": "/open", "X.Agent.Id": "admin", "Upgrade": "h2c",
	} {
		header := g.bearer(t, a)
		header.Set(name, value)
		header.Set("Connection", "Upgrade")
		resp, answer := g.send(t, "GET /open/admin/a", header, "")
		var got seen
		if resp.StatusCode != http.StatusForbidden && (json.Unmarshal(answer, &got) != nil || got.Header.Get(name) != "") {
			t.Errorf("%s: got %s, %.500s", name, resp.Status, answer)
		}
	}
}

func (g gateway) testLargestToken(t *testing.T) {
	capabilities := []string{scope}
	for i := range 255 {
		capabilities = append(capabilities, fmt.Sprintf("%0128d", i))
	}
	got := g.passes(t, "GET /", g.bearer(t, g.agent(t, capabilities...)), "")
	if n := len(strings.Fields(got.Get("X-Agent-Scope"))); n != len(capabilities) {
		t.Errorf("%d scopes arrived, of %d", n, len(capabilities))
	}
}

func (g gateway) testDPoP(t *testing.T) {
	a := g.agent(t, scope)
	token := must(a.Token(t.Context(), client.TokenRequest{Audience: g.url, DPoPKey: a.key}))
	prove := func(scheme, method, target string) http.Header {
		header := authorization(scheme, token)
		header.Set("DPoP", must(aip.NewDPoP(a.key, method, target, token.AccessToken, time.Now())))
		return header
	}
	good := prove("DPoP", "PUT", g.url+"/a%2Fb")
	g.passes(t, "PUT /a%2Fb?c=d", good, "body")
	g.refuses(t, "PUT /a%2Fb?c=d", good, http.StatusUnauthorized, badProof(aip.ReplayDetected))
	g.passes(t, "GET /", prove("DPoP", "GET", g.url), "")
	g.refuses(t, "GET /", authorization("DPoP", token), http.StatusUnauthorized, badProof(aip.BindingMismatch))
	g.refuses(t, "GET /", prove("Bearer", "GET", g.url), http.StatusUnauthorized, badToken(aip.BindingMismatch))

	// Each proof is for another request than GET /call, and the client's header says that this is that one.
	other := must(url.Parse(g.url + "/call"))
	other.Scheme = map[string]string{"http": "https", "https": "http"}[other.Scheme]
	for _, c := range []struct{ method, target, name, value string }{
		{"DELETE", g.url + "/call", "X-Forwarded-Method", "DELETE"},
		{"GET", g.url + "/other", "X-Forwarded-Uri", "/other"},
		{"GET", strings.Replace(g.url, other.Host, "other.example.com", 1) + "/call", "X-Forwarded-Host", "other.example.com"},
		{"GET", other.String(), "X-Forwarded-Proto", other.Scheme},
	} {
		header := prove("DPoP", c.method, c.target)
		header.Set(c.name, c.value)
		g.refuses(t, "GET /call", header, http.StatusUnauthorized, badProof(aip.BindingMismatch))
	}
}

// agentHeaders returns what a service could read as X-Agent-*, without the empty ones.
func agentHeaders(header http.Header) http.Header {
	header = header.Clone()
	maps.DeleteFunc(header, func(name string, values []string) bool {
		return !strings.HasPrefix(strings.ToLower(strings.ReplaceAll(name, "_", "-")), "x-agent-") || strings.Join(values, "") == ""
	})
	return header
}

func (g gateway) testForgedHeaders(t *testing.T) {
	a, userKey := g.agent(t, scope), must(jose.Generate(aip.Ed25519))
	user := must(g.admin.Enrol(t.Context(), a.id+"@example.com", userKey.Public()))
	// No gateway may expand what looks like one of its own variables.
	constraints := json.RawMessage(`{"blocked_keywords":["{env.HOME}","$host"]}`)
	delegation := must(aaip.Grant{ID: "del_1", Issuer: aaip.Identity{ID: user.ID}, Subject: aaip.Identity{ID: a.id}, Scope: []string{"*"},
		Constraints: constraints, ExpiresAt: time.Now().Add(time.Hour)}.Sign(userKey, time.Now()))

	for filled, delegation := range map[int]json.RawMessage{4: nil, 8: delegation} {
		header := authorization("Bearer", must(a.Token(t.Context(), client.TokenRequest{Audience: g.url, Delegation: delegation})))
		// The names come from the registry, so that a new one fails here until the files copy it.
		direct, _ := gateway{site: g.site, url: g.registry.URL}.send(t, "GET /v1/authz?reuse=true&audience="+g.url, header, "")
		want := agentHeaders(direct.Header)
		if len(want) != filled {
			t.Fatalf("the registry answers %s with %v", direct.Status, want)
		}
		for name := range direct.Header {
			if rest, ok := strings.CutPrefix(name, "X-Agent-"); ok {
				for _, prefix := range []string{"X-Agent-", "x-agent-", "X_Agent_", "X-Agent_", "X_Agent-"} {
					header[prefix+rest] = []string{"forged", "again"}
				}
				header.Add("Connection", name) // asks a proxy to drop the true one
			}
		}
		if got := agentHeaders(g.passes(t, "GET /", header, "")); !reflect.DeepEqual(got, want) {
			t.Errorf("the service saw %v, want %v", got, want)
		}
	}
}

func (g gateway) testOptions(t *testing.T) {
	const elsewhere = "https://other.example.com"
	a := g.agent(t, scope, "other")
	refuses := func(query string, header http.Header, status int, challenge string) {
		t.Helper()
		header.Set("X-Forwarded-Uri", "/v1/authz?"+query)
		header.Set("X-Forwarded-Host", "other.example.com")
		for _, target := range []string{"/?", "/?a=b&", "/%3F", "/&", "/v1/authz?"} {
			g.refuses(t, "GET "+target+query, header, status, challenge)
		}
	}
	spent := g.bearer(t, a)
	g.passes(t, "GET /?audience=x&scope=x&reuse=true&unknown", spent, "")
	refuses("reuse=true", spent, http.StatusUnauthorized, badToken(aip.ReplayDetected))
	refuses("audience="+elsewhere, authorization("Bearer", must(a.Token(t.Context(), client.TokenRequest{Audience: elsewhere}))),
		http.StatusUnauthorized, badToken(aip.AudienceMismatch))
	refuses("scope=other", authorization("Bearer", must(a.Token(t.Context(), client.TokenRequest{Audience: g.url, Scopes: []string{"other"}}))),
		http.StatusForbidden, lacksScope)
}

func (g gateway) testMetadata(t *testing.T) {
	const path = "/.well-known/oauth-protected-resource"
	resp, body := g.send(t, "GET "+path, http.Header{}, "")
	if want := fmt.Sprintf(`{"resource": %q, "authorization_servers": [%q]}`, g.url, g.registryURL); string(body) != want || resp.Header.Get("Content-Type") != "application/json" {
		t.Errorf("got %v with %s, want %s", resp.Header, body, want)
	}
	g.refuses(t, "GET "+path+"/more", http.Header{}, http.StatusUnauthorized, "Bearer")
}

// listRequests counts a verifier's polls and streams.
type listRequests struct {
	base http.RoundTripper
	atomic.Int64
}

func (l *listRequests) RoundTrip(req *http.Request) (*http.Response, error) {
	if strings.HasPrefix(req.URL.Path, "/v1/revocations") {
		l.Add(1)
	}
	return l.base.RoundTrip(req)
}

func (g gateway) testStream(t *testing.T) {
	requests := &listRequests{base: g.http.Transport}
	v := must(verifier.New(t.Context(), g.registryURL, g.url, verifier.WithReuse(), verifier.WithHTTPClient(&http.Client{Transport: requests})))
	defer v.Close()
	for range 3 {
		a := g.agent(t, scope)
		token := must(a.Token(t.Context(), client.TokenRequest{Audience: g.url})).AccessToken
		must(v.VerifyToken(t.Context(), token))
		must(g.admin.Revoke(t.Context(), api.Revoke{Type: api.RevokeAgent, Target: a.id}))
		harness.Eventually(t, "the revocation", func() error {
			if _, err := v.VerifyToken(t.Context(), token); !errors.Is(err, aip.AgentRevoked) {
				return errors.Join(errors.New("the agent is not refused as revoked"), err)
			}
			return nil
		})
	}
	if n := requests.Load(); n != 2 {
		t.Errorf("the verifier asked for revocations %d times, want one full list and one stream", n)
	}
}
