package verifier

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
)

var echoAgent = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	token, _ := FromContext(r.Context())
	r.Header.Del("Authorization")
	r.Header.Del("DPoP")
	if r.Header.Get("X-Agent-Session") == token.SessionID { // it is random
		r.Header.Set("X-Agent-Session", "its own")
	}
	fmt.Fprint(w, token.AgentID, " ", r.Header)
})

// call returns the status, the challenges and the body, on one line.
func call(h http.Handler, headers ...string) string {
	r, w := httptest.NewRequest(http.MethodPost, "http://evil.example/api/a%2Fb?q=1", nil), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	h.ServeHTTP(w, r)
	return fmt.Sprint(w.Code, " ", strings.Join(w.Header().Values("WWW-Authenticate"), " | "), " ", w.Body)
}

func TestMiddleware(t *testing.T) {
	const auth, here = "Authorization", "https://mcp.example.com/api/a%2Fb"
	v := offline(fullList(1, entry(aip.RevokedAgents, "bob")))
	h := http.StripPrefix("/api", v.Middleware(echoAgent))
	key := must(jose.Generate(aip.Ed25519))
	bound := v.token(func(c *aip.Token) { c.Confirm = &aip.Confirmation{Thumbprint: kid(must(jose.NewSigner(key)))} })
	proof := func(method, url string) string { return must(aip.NewDPoP(key, method, url, bound, time.Now())) }
	once, firstProof := token(v.key, "ann"), proof("POST", here)
	const passed, badProof = "200  ann map[X-Agent-Chain:[ann] X-Agent-Id:[ann] X-Agent-Scope:[repos.get issues.*] X-Agent-Session:[its own]]", "401 " + dpopChallenge + `, error="invalid_dpop_proof", error_description=`

	for _, c := range []struct{ name, got, want string }{
		{"no token", call(h), "401 Bearer | " + dpopChallenge + ` {"valid":false,"error":"token_required"`},
		{"basic", call(h, auth, "Basic YTpi"), "401 Bearer | "},
		{"two tokens", call(h, auth, "Bearer "+once, auth, "Bearer x"), `400 Bearer error="invalid_request"`},
		{"no scope", call(v.Require(WithScopes("repos.get", `a"b`))(echoAgent), auth, "Bearer "+once), `403 Bearer error="insufficient_scope", scope="repos.get ab"`},
		{"forged headers", call(h, auth, "bearer  "+once, "X-Agent-Id", "root", "x-agent-user", "root", "X_Agent_Id", "root", "X.Agent.User", "root"), passed},
		{"replay", call(h, auth, "Bearer "+once), `401 Bearer error="invalid_token", error_description="replay_detected"`},
		{"revoked", call(h, auth, "Bearer "+token(v.key, "bob")),
			`401 Bearer error="invalid_token", error_description="agent_revoked" | ` + dpopChallenge + ` {"valid":false,"error":"agent_revoked"`},
		{"proof", call(h, auth, "DPoP "+bound, "DPoP", firstProof), passed},
		{"second proof", call(h, auth, "DPoP "+bound, "DPoP", proof("POST", here)), passed},
		{"proof again", call(h, auth, "DPoP "+bound, "DPoP", firstProof), badProof + `"replay_detected"`},
		{"no proof", call(h, auth, "DPoP "+bound), badProof + `"binding_mismatch"`},
		{"two proofs", call(h, auth, "DPoP "+bound, "DPoP", proof("POST", here), "DPoP", "x"), "400 DPoP"},
		{"bound as bearer", call(h, auth, "Bearer "+bound, "DPoP", proof("POST", here)), `401 Bearer error="invalid_token", error_description="binding_mismatch"`},
		{"other method", call(h, auth, "DPoP "+bound, "DPoP", proof("GET", here)), badProof},
		{"other host", call(h, auth, "DPoP "+bound, "DPoP", proof("POST", "http://evil.example/api/a%2Fb"), "X-Forwarded-Host", "evil.example", "X-Forwarded-Proto", "http"), badProof},
	} {
		if !strings.HasPrefix(c.got, c.want) {
			t.Errorf("%s:\n got %s\nwant %s", c.name, c.got, c.want)
		}
	}
}

func TestMiddlewareCannotKnow(t *testing.T) {
	now := time.Now()
	v := offline(fullList(1), WithNonceStore(NewMemoryNonces(1)), WithClock(func() time.Time { return now }))
	for _, want := range []string{"200", `503  {"valid":false,"error":"unavailable"`, `503  {"valid":false,"error":"list_expired"`} {
		if got := call(v.Middleware(echoAgent), "Authorization", "Bearer "+token(v.key, "ann")); !strings.HasPrefix(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
		if want != "200" {
			now = now.Add(time.Hour)
		}
	}
}
