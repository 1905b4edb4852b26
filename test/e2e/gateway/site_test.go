//go:build e2e || deploy

package gateway_test

import (
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
)

const scope = "tools:call" // what the shipped files demand

var dpopAlgorithms = regexp.MustCompile(` algs="[^"]*",`)

func TestMain(m *testing.M) {
	defer harness.Cleanup()
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// seen is a request as the service got it.
type seen struct {
	Method, URI, Body string
	Header            http.Header
}

// site is a registry, and a service that answers each request with what it saw.
type site struct {
	registry    *harness.Registry
	admin       *client.Client
	service     string
	served      atomic.Int64
	connections atomic.Int64 // that the service has accepted
	certificate tls.Certificate
	http        *http.Client // trusts certificate
}

func newSite(t *testing.T) *site {
	s := &site{registry: harness.Serve(t, t.TempDir(), "--trusted-proxy", "127.0.0.1")}
	s.admin = must(client.New(s.registry.URL, client.WithCredential(s.registry.Admin)))
	service := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.served.Add(1)
		_ = json.NewEncoder(w).Encode(seen{r.Method, r.RequestURI, string(must(io.ReadAll(r.Body))), r.Header})
	}))
	service.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			s.connections.Add(1)
		}
	}
	service.Start()
	t.Cleanup(service.Close)
	lender := httptest.NewTLSServer(nil) // of its certificate for 127.0.0.1
	lender.Close()
	s.service, s.certificate, s.http = service.Listener.Addr().String(), lender.TLS.Certificates[0], lender.Client()
	s.http.Timeout = time.Minute
	return s
}

type agent struct {
	*client.Identity
	id  string
	key crypto.Signer
}

func (s *site) agent(t *testing.T, capabilities ...string) agent {
	id, key := "bot-"+rand.Text(), must(jose.Generate(aip.Ed25519))
	must(s.admin.Register(t.Context(), api.Registration{AgentID: id, Capabilities: capabilities}, key))
	return agent{s.admin.As(id, key), id, key}
}

type gateway struct {
	*site
	url         string
	registryURL string // as its clients are told
	guarded     bool   // it asks a guard, and not the registry
	cleansPaths bool   // it resolves .. and // before it asks
}

// bearer returns an Authorization header with a new token for the gateway.
func (g gateway) bearer(t *testing.T, a agent) http.Header {
	return authorization("Bearer", must(a.Token(t.Context(), client.TokenRequest{Audience: g.url})))
}

func authorization(scheme string, token *api.TokenResponse) http.Header {
	return http.Header{"Authorization": {scheme + " " + token.AccessToken}}
}

// send makes a request, given as "METHOD /path".
func (g gateway) send(t *testing.T, request string, header http.Header, body string) (*http.Response, []byte) {
	method, path, _ := strings.Cut(request, " ")
	req := must(http.NewRequestWithContext(t.Context(), method, g.url+path, strings.NewReader(body)))
	req.Header = header
	resp := must(g.http.Do(req))
	defer resp.Body.Close()
	return resp, must(io.ReadAll(resp.Body))
}

// passes demands that a request reaches the service as it was sent, and returns the headers that came with it.
func (g gateway) passes(t *testing.T, request string, header http.Header, body string) http.Header {
	t.Helper()
	resp, answer := g.send(t, request, header, body)
	var got seen
	if resp.StatusCode != http.StatusOK || json.Unmarshal(answer, &got) != nil {
		t.Fatalf("%s: %s, %v: %.500s", request, resp.Status, resp.Header, answer)
	}
	if got.Method+" "+got.URI != request || got.Body != body {
		t.Errorf("%s with %d bytes arrived as %s %s with %d", request, len(body), got.Method, got.URI, len(got.Body))
	}
	return got.Header
}

// refuses demands a status and a challenge, and that the service sees nothing.
func (g gateway) refuses(t *testing.T, request string, header http.Header, status int, challenge string) {
	t.Helper()
	before := g.served.Load()
	resp, _ := g.send(t, request, header, "")
	got := strings.Join(resp.Header.Values("WWW-Authenticate"), "; ")
	if g.guarded && challenge != "" { // a guard goes on to name the metadata, and the other scheme
		var named bool
		got, _, named = strings.Cut(got, ` resource_metadata="`+g.url+`/.well-known/oauth-protected-resource"`)
		got = strings.TrimSuffix(dpopAlgorithms.ReplaceAllString(got, ""), ",")
		if !named {
			t.Errorf("%s: the challenge names no metadata", request)
		}
	}
	if resp.StatusCode != status || got != challenge {
		t.Errorf("%s: got %d with %q, want %d with %q", request, resp.StatusCode, got, status, challenge)
	}
	if g.served.Load() != before {
		t.Errorf("%s reached the service", request)
	}
}
