package agent

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

func TestProxy(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	t.Run("tokens", s.testTokens)
	t.Run("signatures", s.testSignatures)
	t.Run("another name", s.testAnotherName)
	t.Run("callers", s.testCallers)
	t.Run("redirects", s.testRedirects)
	t.Run("streams", s.testStreams)
	t.Run("upgrade", s.testUpgrade)
	t.Run("subjects", s.testSubjects)
	t.Run("ca.pem", s.testCAFile)
	t.Run("failures", s.testFailures) // last, since it stops the registry
}

func (s *site) testTokens(t *testing.T) {
	var refuseNext atomic.Bool
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if refuseNext.Swap(false) {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		token, _ := verifier.FromContext(r.Context())
		w.Header().Set("Nonce", token.Nonce)
		fmt.Fprintf(w, "%s %s %s %s", token.AgentID, token.Scope, r.RequestURI, must(io.ReadAll(r.Body)))
	})
	s.routes.Handle("/once/", s.verifier.Middleware(echo))
	s.routes.Handle("/bound/", s.verifier.Require(verifier.RequireDPoP())(echo))
	s.routes.Handle("/reuse/", s.verifier.Require(verifier.WithReuse())(echo))
	for route, config := range map[string]Config{"/once/": {}, "/bound/": {DPoPKey: newKey()}, "/reuse/": {Reuse: true}} {
		config.Scopes = []string{"read"}
		sidecar, path := s.sidecar(t, config), route+"a%2Fb?x=1;y=%zz"
		post := func() string {
			got := call(t, http.MethodPost, sidecar+path, "hello", "Authorization", "Bearer placeholder", "DPoP", "stray")
			got.is(t, "bot read "+path+" hello")
			return got.header.Get("Nonce")
		}
		raw := dial(t, sidecar).send(t, "GET "+route+"a%2Fb|é HTTP/1.1\nHost: localhost\n\n")
		raw.is(t, "bot read "+route+"a%2Fb%7C%C3%A9 ")
		first, second := post(), post()
		if kept := first == second; kept != (route != "/once/") {
			t.Errorf("%s: the token was kept: %v", route, kept)
		} else if kept {
			refuseNext.Store(true)
			if post() == first {
				t.Errorf("%s: a refused token was kept", route)
			}
		}
	}
}

func (s *site) testSignatures(t *testing.T) {
	policy := peac.DefaultPolicy()
	policy.WholeRequest = true
	publisher := must(s.verifier.Publisher(verifier.PublisherConfig{Policy: &policy, MaxBody: 2 * maxInMemory}))
	s.routes.Handle("/signed", publisher.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		identity, _ := verifier.IdentityFromContext(r.Context())
		fmt.Fprintf(w, "%s %s %s %d", identity.AgentID, identity.Capabilities, r.Header.Get("Authorization"), must(io.Copy(io.Discard, r.Body)))
	})))
	for kind, capabilities := range map[Signature]string{PEAC: "[read]", WebBotAuth: "[read write]"} {
		sidecar := s.sidecar(t, Config{Sign: kind, Claims: peac.Evidence{Capabilities: []string{"read"}}})
		for _, size := range []int{0, 5, maxInMemory + 5} {
			got := call(t, http.MethodPost, sidecar+"/signed?q=1", strings.Repeat("x", size), "Content-Type", "text/plain", "Authorization", "key")
			got.is(t, fmt.Sprintf("bot %s key %d", capabilities, size))
		}
		call(t, http.MethodGet, sidecar+"/signed", "", "Agentroot-Id-Token", "t").isRefusal(t, 400, "subject_unsupported", "without --sign")
	}
}

// The service knows itself by its audience, and is reached at another address.
func (s *site) testAnotherName(t *testing.T) {
	const audience = "https://tools.example/mcp"
	v := must(verifier.New(t.Context(), s.registry.URL, audience))
	defer v.Close()
	hello := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("X-Agent-Id")) })
	s.routes.Handle("/named/token", v.Middleware(hello))
	s.routes.Handle("/named/signed", must(v.Publisher(verifier.PublisherConfig{})).Middleware(hello))
	call(t, http.MethodGet, s.sidecar(t, Config{Audience: audience, DPoPKey: newKey()})+"/named/token", "").is(t, "bot")
	call(t, http.MethodGet, s.sidecar(t, Config{Audience: audience, Sign: PEAC})+"/named/signed", "").is(t, "bot")
	call(t, http.MethodGet, s.sidecar(t, Config{Audience: audience, Sign: WebBotAuth})+"/named/signed", "").is(t, "bot")
}

// A rawConn is a connection that takes requests as they are written.
type rawConn struct {
	net.Conn
	answers *bufio.Reader
}

func dial(t *testing.T, sidecar string) rawConn {
	conn := must(net.Dial("tcp", strings.TrimPrefix(sidecar, "http://")))
	t.Cleanup(func() { _ = conn.Close() })
	return rawConn{Conn: conn, answers: bufio.NewReader(conn)}
}

func (w rawConn) send(t *testing.T, request string) answer {
	t.Helper()
	must(io.WriteString(w, strings.ReplaceAll(request, "\n", "\r\n")))
	resp, err := http.ReadResponse(w.answers, nil)
	harness.OK(t, err)
	defer resp.Body.Close()
	return answer{status: resp.StatusCode, header: resp.Header, body: string(must(io.ReadAll(resp.Body)))}
}

func (s *site) testCallers(t *testing.T) {
	var arrived atomic.Int64
	service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, _ *http.Request) { arrived.Add(1) }))
	defer service.Close()
	sidecar, host := s.sidecar(t, Config{Upstream: must(url.Parse(service.URL))}), service.Listener.Addr().String()
	passed := int64(0)
	for request, code := range map[string]string{
		"GET / HTTP/1.1\nHost: LocalHost:1":                          "",
		"GET / HTTP/1.1\nHost: [::1]:1\nSec-Fetch-Mode: cors":        "",
		"GET //other.example/ HTTP/1.1\nHost: 127.0.0.1":             "",
		"GET / HTTP/1.1\nHost: localhost\nOrigin: https://a.example": "browser_refused",
		"GET / HTTP/1.1\nHost: localhost\nOrigin: null":              "browser_refused",
		"GET / HTTP/1.1\nHost: localhost\nSec-Fetch-Site: same-site": "browser_refused",
		"GET / HTTP/1.1\nHost: a.example":                            "host_refused",
		"GET / HTTP/1.1\nHost: localhost.a.example":                  "host_refused",
		"GET / HTTP/1.1\nHost: 0.0.0.0":                              "host_refused",
		"GET / HTTP/1.0":                                             "host_refused",
		"GET http://" + host + "/ HTTP/1.1\nHost: localhost":         "not_a_forward_proxy",
		"CONNECT " + host + " HTTP/1.1\nHost: localhost":             "not_a_forward_proxy",
		"CONNECT / HTTP/1.1\nHost: localhost":                        "not_a_forward_proxy",
		"TRACE / HTTP/1.1\nHost: localhost":                          "not_a_forward_proxy",
	} {
		if got := dial(t, sidecar).send(t, request+"\n\n"); got.header.Get(errorHeader) != code {
			t.Errorf("%q: got %d %s, want %q", request, got.status, got.body, code)
		}
		if code == "" {
			passed++
		}
	}
	if arrived.Load() != passed {
		t.Errorf("%d requests reached the upstream, want %d", arrived.Load(), passed)
	}
}

func (s *site) testRedirects(t *testing.T) {
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "elsewhere", r.Header.Get("Authorization"), r.Header.Get("DPoP"))
	}))
	defer elsewhere.Close()
	s.routes.HandleFunc("/redirect", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", r.FormValue("to"))
		w.WriteHeader(http.StatusTemporaryRedirect)
	})
	s.routes.Handle("/moved", s.verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header.Get("X-Agent-Id"), " ", r.URL.RawQuery)
	})))
	sidecar := s.sidecar(t, Config{DPoPKey: newKey()})
	for to, want := range map[string]string{s.service.URL + "/moved?a": "bot a", "moved?b": "bot b", elsewhere.URL: "elsewhere"} {
		call(t, http.MethodGet, sidecar+"/redirect?to="+url.QueryEscape(to), "").is(t, want)
	}
}

// Each line is sent only once the last has come back, so any buffering would stall it.
func pingPong(t *testing.T, to io.Writer, from io.Reader) {
	lines := bufio.NewReader(from)
	for _, line := range []string{"data: one\n", "data: two\n"} {
		must(io.WriteString(to, line))
		if got, err := lines.ReadString('\n'); got != line {
			t.Fatalf("got %q, %v", got, err)
		}
	}
}

func (s *site) testStreams(t *testing.T) {
	s.routes.Handle("/duplex", s.verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		for lines := bufio.NewScanner(r.Body); control.Flush() == nil && lines.Scan(); {
			fmt.Fprintln(w, lines.Text())
		}
	})))
	sidecar := s.sidecar(t, Config{DPoPKey: newKey()})
	body, upload := io.Pipe()
	defer upload.Close()
	resp := must(http.Post(sidecar+"/duplex", "text/plain", body))
	defer resp.Body.Close()
	pingPong(t, upload, resp.Body)

	// An answer arrives whole, although its request never does.
	s.routes.HandleFunc("/early", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "close")
		fmt.Fprint(w, "enough")
		_ = http.NewResponseController(w).Flush()
	})
	const unfinished = "POST /early HTTP/1.1\nTransfer-Encoding: chunked\nHost: %s\n\n2\n{}\n"
	dial(t, sidecar).send(t, fmt.Sprintf(unfinished, "localhost")).is(t, "enough")
	dial(t, sidecar).send(t, fmt.Sprintf(unfinished, "a.example")).isRefusal(t, 403, "host_refused", "localhost")
}

func (s *site) testUpgrade(t *testing.T) {
	s.routes.Handle("/socket", s.verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		_, _ = io.Copy(conn, buffered)
	})))
	conn := dial(t, s.sidecar(t, Config{}))
	if got := conn.send(t, "GET /socket HTTP/1.1\nHost: localhost\nConnection: Upgrade\nUpgrade: websocket\n\n"); got.status != 101 {
		t.Fatalf("got %+v", got)
	}
	pingPong(t, conn, conn.answers)
}

func (s *site) testFailures(t *testing.T) {
	s.routes.Handle("/ok", s.verifier.Middleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	gone := httptest.NewServer(nil)
	gone.Close()
	call(t, http.MethodGet, s.sidecar(t, Config{Upstream: must(url.Parse(gone.URL))}), "").isRefusal(t, 502, "upstream_unavailable", "--upstream")

	doomed := s.sidecar(t, Config{Identity: s.register(t, api.Registration{AgentID: "doomed"})})
	must(s.admin.Revoke(t.Context(), api.Revoke{Type: api.RevokeAgent, Target: "doomed"}))
	for range 3 { // a body that was never read must not break the next request
		call(t, http.MethodPost, doomed+"/ok", "{}").isRefusal(t, 403, "token_refused", "revoked")
	}

	fresh, keeping := s.sidecar(t, Config{}), s.sidecar(t, Config{DPoPKey: newKey()})
	call(t, http.MethodGet, keeping+"/ok", "").is(t, "")
	s.registry.Stop()
	call(t, http.MethodGet, keeping+"/ok", "").is(t, "")
	call(t, http.MethodGet, fresh+"/ok", "").isRefusal(t, 503, "registry_unavailable", "try again")
}
