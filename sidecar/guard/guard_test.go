package guard_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sidecar/guard"
	"github.com/agentroot/agentroot/test/issuertest"
)

const (
	auth      = "Authorization"
	wellKnown = "/.well-known/oauth-protected-resource"
)

func TestGuard(t *testing.T) {
	s := newSite(t)
	t.Run("tokens", s.testTokens)
	t.Run("DPoP", s.testDPoP)
	t.Run("headers", s.testHeaders)
	t.Run("policy", s.testPolicy)
	t.Run("signatures", s.testSignatures)
	t.Run("gateway", s.testGateway)
	t.Run("service's failures", s.testServiceFailures)
	t.Run("events", s.testEvents)
	t.Run("WebSocket", s.testWebSocket)
	t.Run("bodies", s.testBodies)
	t.Run("unread bodies", s.testUnreadBodies)
	t.Run("held bodies", s.testHeldBodies)
}

func (s *site) testTokens(t *testing.T) {
	p, a := s.guard(t, guard.Config{Scopes: []string{"read"}}, report), s.agent(t, "read")
	for _, format := range []aip.TokenFormat{aip.FormatAIP, aip.FormatRFC9068, aip.FormatJWTSVID} {
		token := "Bearer " + must(a.Token(t.Context(), client.TokenRequest{Audience: p.url, Format: format})).AccessToken
		got := p.call(t, "PUT /a%2Fb//c?d=e;f&access_token="+token[7:], "body", auth, token).want(t, http.StatusOK, "")
		if !strings.HasPrefix(got.Method+" "+got.Body+" "+got.URI, "PUT body /a%2Fb//c?d=e;f&") || "http://"+got.Host != p.service.URL {
			t.Errorf("the service saw %+v", got.seen)
		}
		p.call(t, "GET /", "", auth, token).want(t, http.StatusUnauthorized, "replay_detected")
	}
	metadata := `resource_metadata="` + p.url + wellKnown + `"`
	if got, want := p.call(t, "GET /", "").challenge, "Bearer "+metadata+`, DPoP algs="EdDSA Ed25519 ES256 ES384", `+metadata; got != want {
		t.Errorf("the challenge is\n%s, want\n%s", got, want)
	}
	wantIn(t, p.call(t, "GET /", "", auth, p.bearer(t, s.agent(t, "other"))).challenge,
		`Bearer error="insufficient_scope", scope="read", error_description="insufficient_scope", `+metadata)
	forged := strings.Split(p.bearer(t, a), ".")
	forged[1] = jose.Base64.EncodeToString([]byte(`{"agent_id":"framed"}`))
	p.call(t, "GET /", "", auth, strings.Join(forged, ".")).want(t, http.StatusUnauthorized, "signature_invalid")
	p.call(t, "GET "+wellKnown+"/more", "").want(t, http.StatusUnauthorized, "token_required")
	p.call(t, "CONNECT /", "", auth, p.bearer(t, a)).want(t, http.StatusMethodNotAllowed, "method_not_allowed")

	response := must(http.Get(p.url + wellKnown))
	defer response.Body.Close()
	wantIn(t, string(must(io.ReadAll(response.Body))), fmt.Sprintf(`{"resource":%q,"authorization_servers":[%q],`, p.url, s.registry.URL))
	log := p.log.String()
	wantIn(t, log, "verdict=allowed agent="+a.id+" chain="+a.id, "method=PUT path=/a%2Fb//c from=", "verdict=replay_detected status=401 agent="+a.id)
	if n := strings.Count(log, "msg=decision"); n != 11 || strings.Contains(log, "framed") {
		t.Errorf("the log has %d decisions of 11, or a name that nobody vouched for:\n%s", n, log)
	}
	wantIn(t, p.metrics(), `agentroot_guard_decisions_total{verdict="allowed"} 3`, `agentroot_guard_decisions_total{verdict="token_required"} 2`)
}

func (s *site) testDPoP(t *testing.T) {
	p, a := s.guard(t, guard.Config{RequireDPoP: true}, report), s.agent(t, "read")
	token := must(a.Token(t.Context(), client.TokenRequest{Audience: p.url, DPoPKey: a.key})).AccessToken
	proof := must(aip.NewDPoP(a.key, http.MethodGet, p.url+"/a", token, time.Now()))
	p.call(t, "GET /b", "", auth, "DPoP "+token, "DPoP", proof).want(t, http.StatusUnauthorized, "binding_mismatch")
	p.call(t, "GET /a", "", auth, "DPoP "+token, "DPoP", proof).want(t, http.StatusOK, "")
	p.call(t, "GET /a", "", auth, "DPoP "+token, "DPoP", proof).want(t, http.StatusUnauthorized, "replay_detected")
	p.call(t, "GET /a", "", auth, p.bearer(t, a)).want(t, http.StatusUnauthorized, "dpop_required")
}

func (s *site) testHeaders(t *testing.T) {
	p, a, userKey := s.guard(t, guard.Config{RequireUser: true}, report), s.agent(t, "read"), must(jose.Generate(aip.Ed25519))
	p.call(t, "GET /", "", auth, p.bearer(t, a)).want(t, http.StatusUnauthorized, "user_required")
	user := must(s.admin.Enrol(t.Context(), "user@example.com", userKey.Public()))
	delegation := must(aaip.Grant{ID: "del_1", Issuer: aaip.Identity{ID: user.ID}, Subject: aaip.Identity{ID: a.id}, Scope: []string{"*"},
		Constraints: json.RawMessage(`{"blocked_keywords":["x"]}`), ExpiresAt: time.Now().Add(time.Hour)}.Sign(userKey, time.Now()))
	token := must(a.Token(t.Context(), client.TokenRequest{Audience: p.url, Delegation: delegation})).AccessToken

	r := p.request(t, "POST /", io.MultiReader(strings.NewReader("of unknown length")), auth, "Bearer "+token,
		"X-Agent-Admin", "forged", "X-Forwarded-Host", "forged", "X-Forwarded-For", "forged", "Forwarded", "forged",
		"X.Agent.Id", "forged", "X_Forwarded_For", "forged", "Content_Encoding", "forged")
	r.Trailer = http.Header{"X-Agent-Id": {"forged"}}
	for name := range (api.Verdict{}).Headers() {
		r.Header[name] = []string{"forged"}
		r.Header[strings.ReplaceAll(name, "-", "_")] = []string{"forged"}
		r.Header.Add("Connection", name) // asks a proxy to drop the true one
	}
	got := send(http.DefaultTransport, r).want(t, http.StatusOK, "")
	if strings.Contains(fmt.Sprint(got.seen), "forged") || len(got.Trailer) > 0 {
		t.Errorf("the service saw %+v", got.seen)
	}
	var claims aip.Token
	must(0, json.Unmarshal(must(jose.ParseJWT(token)).Payload, &claims))
	for name, want := range api.VerdictOn(&claims).Headers() {
		if got.Header.Get(name) != want || (want == "") != (name == "X-Agent-Workload") {
			t.Errorf("%s is %q, want %q", name, got.Header.Get(name), want)
		}
	}

	p = s.guard(t, guard.Config{}, report)
	got = p.call(t, "GET /", "", auth, p.bearer(t, a), "Connection", "Upgrade, HTTP2-Settings", "Upgrade", "h2c").want(t, http.StatusOK, "")
	if got.Header.Get("Upgrade") != "" {
		t.Error("an upgrade to HTTP/2 reached the service")
	}
	p.call(t, "GET /", "", append(slices.Repeat([]string{"A", "1"}, 1000), auth, p.bearer(t, a))...).
		want(t, http.StatusRequestHeaderFieldsTooLarge, "too_many_headers")

	r = p.request(t, "GET /", nil, auth, p.bearer(t, a), "Api_key", "kept")
	r.URL.Opaque = "/a/..%2Fb|c"
	if got = send(http.DefaultTransport, r); got.URI != "/a/..%2Fb%7Cc" || got.Header.Get("Api_key") != "kept" {
		t.Errorf("the service saw %+v", got.seen)
	}
}

// instance joins under a rule of its own.
func (s *site) instance(t *testing.T, workload string, capabilities ...string) agent {
	platform := issuertest.New(t, s.registry.URL, time.Now)
	rule := platform.Rule(strings.ReplaceAll(workload, ".", "-"), capabilities...)
	rule.Workload = workload
	must(s.admin.AddTrustRule(t.Context(), rule))
	token := func(context.Context, string) (string, error) { return platform.Token(nil), nil }
	identity, _, err := must(client.New(s.registry.URL)).Join(t.Context(), client.Joining{Rule: rule.Name, Token: token})
	return agent{Identity: must(identity, err)}
}

func toolCall(tool string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%q}}`, tool)
}

const toolPolicy = `
- {path: /mcp, tool: search, scopes: [search]}
- {path: /mcp, tool: deploy, workloads: [ci.*]}
- {path: /mcp, tool: "*", scopes: [admin]}
- {path: /mcp}
- {path: /files/*, method: [GET, PUT]}
`

func (s *site) testPolicy(t *testing.T) {
	p := s.guard(t, guard.Config{Reuse: true, Scopes: []string{"base"}, Policy: policyOf(t, toolPolicy)}, report)
	plain, joined := p.bearer(t, s.agent(t, "base", "search")), p.bearer(t, s.instance(t, "ci.web", "base"))
	call := func(token, body string) outcome {
		return p.call(t, "POST /mcp", body, auth, token, "Content-Type", "application/json")
	}
	if got := call(plain, toolCall("search")).want(t, http.StatusOK, ""); got.Body != toolCall("search") {
		t.Errorf("the service got %q", got.Body)
	}
	call(plain, `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`).want(t, http.StatusOK, "")
	call(plain, toolCall("deploy")).want(t, http.StatusForbidden, "workload_not_allowed")
	call(joined, toolCall("deploy")).want(t, http.StatusOK, "")
	got := call(plain, "["+toolCall("search")+","+toolCall("erase")+"]").want(t, http.StatusForbidden, "insufficient_scope")
	wantIn(t, got.challenge, `scope="admin base search"`)
	call(plain, toolCall("search")+strings.Repeat(" ", 1<<10)).want(t, http.StatusRequestEntityTooLarge, "body_too_large")
	call("", "not even JSON").want(t, http.StatusUnauthorized, "token_required")
	p.call(t, "PUT /files/a", strings.Repeat("x", 1<<20), auth, plain).want(t, http.StatusOK, "")
	p.call(t, "DELETE /files/a", "", auth, plain).want(t, http.StatusForbidden, "no_rule")
	p.call(t, "PUT /files/%2e%2e/mcp", toolCall("erase"), auth, plain).want(t, http.StatusBadRequest, "ambiguous_request")

	chunked := p.request(t, "POST /mcp", io.MultiReader(strings.NewReader(toolCall("search"))),
		auth, plain, "Content-Type", "application/json", "Connection", "Content-Type")
	got = send(http.DefaultTransport, chunked).want(t, http.StatusOK, "")
	if got.Header.Get("Content-Length") != fmt.Sprint(len(got.Body)) || got.Header.Get("Content-Type") != "application/json" {
		t.Errorf("a body that was judged came with %v", got.Header)
	}
	wantIn(t, p.log.String(), "verdict=insufficient_scope status=403 rule=4 ", `tool="search erase"`, "verdict=workload_not_allowed status=403 rule=3 ")
}

func (s *site) testSignatures(t *testing.T) {
	p := s.guard(t, guard.Config{PEAC: true, Policy: policyOf(t, toolPolicy)}, report)
	a := s.instance(t, "ci.signer", "other")
	p.bearer(t, a) // which proves its key
	request := func(tool string, headers ...string) *http.Request {
		return p.request(t, "POST /mcp", strings.NewReader(toolCall(tool)), append(headers, "Content-Type", "application/json")...)
	}
	peac := a.PEACTransport(nil, client.PEACOptions{})
	for _, transport := range []http.RoundTripper{peac, a.WebBotAuthTransport(nil)} {
		got := send(transport, request("deploy", "X-Agent-User", "forged")).want(t, http.StatusOK, "")
		if !strings.HasPrefix(got.Header.Get("X-Agent-Chain"), "ci.signer@") || got.Header.Get("X-Agent-User") != "" || got.Body != toolCall("deploy") {
			t.Errorf("the service saw %+v", got.seen)
		}
		again := request("deploy")
		again.Header = got.Header
		send(http.DefaultTransport, again).want(t, http.StatusUnauthorized, "E_IDENTITY_BINDING_STALE")
		send(transport, request("search")).want(t, http.StatusForbidden, "insufficient_scope")
	}
	send(s.agent(t, "search").PEACTransport(nil, client.PEACOptions{}), request("deploy")).want(t, http.StatusForbidden, "workload_not_allowed")
	relayed := request("deploy", "If-Match", "v1", "Connection", "If-Match")
	wantIn(t, send(a.WebBotAuthTransport(nil, "if-match"), relayed).want(t, http.StatusOK, "").Header.Get("If-Match"), "v1")
	twoInOne := client.PEACOptions{}
	twoInOne.Evidence.Capabilities = []string{"files:a search"}
	send(s.agent(t, "files:*").PEACTransport(nil, twoInOne), request("search")).want(t, http.StatusBadRequest, "E_IDENTITY_BINDING_MISMATCH")
	send(peac, request("deploy", auth, "Bearer bad")).want(t, http.StatusUnauthorized, "signature_invalid")
	wantIn(t, p.call(t, "GET /mcp", "").challenge, ", PEAC")

	p = s.guard(t, guard.Config{}, report)
	send(peac, request("deploy")).want(t, http.StatusUnauthorized, "token_required")
}

func (s *site) testGateway(t *testing.T) {
	p := s.guard(t, guard.Config{Reuse: true, PEAC: true, Policy: policyOf(t, toolPolicy)}, report)
	token := p.bearer(t, s.agent(t, "search"))
	for _, c := range []struct{ subrequest, original, want string }{
		{"/any?audience=" + p.url + "&scope=search&reuse=true&max_depth=1&require_user=false", "PUT /files/a?scope=admin", `200 {"valid":true`},
		{"/?scope=search+admin", "GET /files/a", `403 {"valid":false,"error":"insufficient_scope"`},
		{"/?require_user=true", "GET /files/a", `401 {"valid":false,"error":"user_required"`},
		{"/?require_dpop=true", "GET /files/a", `401 {"valid":false,"error":"dpop_required"`},
		{"/?policy_hash=" + strings.Repeat("a", 64), "GET /files/a", `401 {"valid":false,"error":"policy_changed"`},
		{"/", "GET /files/../mcp", `403 {"valid":false,"error":"ambiguous_request"`},
		{"/", "GET /mcp", "200"},
		{"/", "POST /mcp", `403 {"valid":false,"error":"body_unseen"`},
		{wellKnown, "GET " + wellKnown, `403 {"valid":false,"error":"no_rule"`},
		{"/files/a", " ", "400"},
		{"/?audience=https://other.example.com", "GET /files/a", "400"},
		{"/?scopes=admin", "GET /files/a", "400"},
		{"/?scope=", "GET /files/a", "400"},
		{"/?scope=admin&scope=search", "GET /files/a", "400"},
		{"/?reuse=false", "GET /files/a", "400"},
		{"/?max_depth=0", "GET /files/a", "400"},
	} {
		method, target, _ := strings.Cut(c.original, " ")
		r, w := httptest.NewRequest(http.MethodGet, c.subrequest, nil), httptest.NewRecorder()
		r.Header = http.Header{auth: {token}, "X-Forwarded-Method": {method}, "X-Forwarded-Uri": {target}}
		p.Gateway().ServeHTTP(w, r)
		if got := fmt.Sprint(w.Code, " ", w.Body); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s for %s: got %s, want %s", c.subrequest, c.original, got, c.want)
		}
	}
}

func (s *site) testServiceFailures(t *testing.T) {
	p := s.guard(t, guard.Config{Reuse: true}, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://"+r.Host+"/mcp/?a=b", http.StatusTemporaryRedirect)
	})
	token := p.bearer(t, s.agent(t, "read"))
	response := must(http.DefaultTransport.RoundTrip(p.request(t, "GET /mcp", nil, auth, token)))
	response.Body.Close()
	if got := response.Header.Get("Location"); got != p.url+"/mcp/?a=b" {
		t.Errorf("a redirect leads to %s", got)
	}
	p.service.Close()
	p.call(t, "POST /?secret=eyJ", "body", auth, token).want(t, http.StatusBadGateway, "upstream_unavailable")
	wantIn(t, p.metrics(), "agentroot_guard_upstream_errors_total 1")
}
