// Package peac_test runs agents, publishers and real registries against each other.
package peac_test

import (
	"bytes"
	"crypto"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const site = "https://publisher.example"

type world struct {
	*registrytest.Replica
	t       *testing.T
	admin   *client.Client
	lookups atomic.Int64
	// answer, if set, stands between a publisher and the registry's answers about keys.
	answer atomic.Pointer[func([]byte) []byte]
}

func newWorld(t *testing.T, options ...func(*registrytest.Options)) *world {
	t.Parallel()
	r := registrytest.New(t, options...)
	return &world{Replica: r, t: t, admin: must(client.New(r.URL, client.WithCredential(r.Admin)))}
}

func (w *world) register(id string) crypto.Signer {
	key := must(jose.Generate(aip.Ed25519))
	must(w.admin.Register(w.t.Context(), api.Registration{AgentID: id, Capabilities: []string{"search", "index"}, Description: aip.Description{Operator: "Example"}}, key))
	return key
}

func thumbprint(key crypto.Signer) string { return must(jose.NewPublicKey(key.Public())).Thumbprint() }

// signed returns a request that claims the capability search.
func (w *world) signed(id string, key crypto.Signer) peac.Request {
	r := peac.Request{Method: http.MethodPost, URL: site + "/find?q=1", Body: []byte("{}"), Header: http.Header{"Content-Type": {"application/json"}, "Peac-Purpose": {"search"}}}
	for name, value := range must(peac.Signer{Key: key, Issuer: w.URL, Evidence: peac.Evidence{AgentID: id, Capabilities: []string{"search"}}}.Sign(r, w.Now())) {
		r.Header[name] = value
	}
	return r
}

func (w *world) RoundTrip(req *http.Request) (*http.Response, error) {
	if !strings.HasPrefix(req.URL.String(), w.URL+"/") {
		w.t.Errorf("the publisher asked for %s", req.URL)
		return nil, http.ErrNotSupported
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err != nil || !strings.HasPrefix(req.URL.Path, "/v1/agent-keys/") {
		return resp, err
	}
	w.lookups.Add(1)
	if answer := w.answer.Load(); answer != nil {
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		resp.Body = io.NopCloser(bytes.NewReader((*answer)(body)))
	}
	return resp, nil
}

// echo answers with what the middleware passed on.
var echo = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if identity, ok := verifier.IdentityFromContext(r.Context()); ok {
		w.Header().Set("Operator", identity.Operator)
	}
	w.Header().Set("Agent", r.Header.Get("X-Agent-Id"))
	_, _ = io.Copy(w, r.Body)
})

func (w *world) publisher(config verifier.PublisherConfig, options ...verifier.Option) (*verifier.Verifier, http.Handler) {
	v := must(verifier.New(w.t.Context(), w.URL, site+"/mcp",
		append([]verifier.Option{verifier.WithClock(w.Now), verifier.WithHTTPClient(&http.Client{Transport: w}), verifier.WithLogger(w.Options.Web.Log)}, options...)...))
	w.t.Cleanup(func() { _ = v.Close() })
	return v, must(v.Publisher(config)).Middleware(echo)
}

// A judge gives a verdict on a request: "" or a code.
type judge func(peac.Request) peac.Code

func codeOf(status int, body []byte) peac.Code {
	var problem peac.Problem
	if status != http.StatusOK && (json.Unmarshal(body, &problem) != nil || problem.Status != status || problem.PEAC.Code == "") {
		return peac.Code("unexpected: " + string(body))
	}
	return problem.PEAC.Code
}

// incoming is r as it arrives through a proxy that rewrites Host.
func incoming(r peac.Request) *http.Request {
	req := httptest.NewRequest(r.Method, strings.TrimPrefix(r.URL, peac.Origin(r.URL)), bytes.NewReader(r.Body))
	req.Header = r.Header.Clone()
	return req
}

func through(handler http.Handler) judge {
	return func(r peac.Request) peac.Code {
		out := httptest.NewRecorder()
		handler.ServeHTTP(out, incoming(r))
		return codeOf(out.Code, out.Body.Bytes())
	}
}

func account(r peac.Request) api.PEACVerify {
	body := api.PEACVerify{Request: api.PEACRequest{Method: r.Method, URL: r.URL, BodyBase64: jose.Base64.EncodeToString(r.Body), Headers: map[string]json.RawMessage{}}}
	for name, lines := range r.Header {
		body.Request.Headers[strings.ToLower(name)] = must(json.Marshal(lines))
	}
	return body
}

func post(url string, body []byte) peac.Code {
	resp := must(http.Post(url+"/v1/peac/verify", "", bytes.NewReader(body)))
	defer resp.Body.Close()
	return codeOf(resp.StatusCode, must(io.ReadAll(resp.Body)))
}

func route(url string) judge {
	return func(r peac.Request) peac.Code { return post(url, must(json.Marshal(account(r)))) }
}

func (j judge) want(t *testing.T, what string, r peac.Request, want peac.Code) {
	t.Helper()
	if got := j(r); got != want {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
}
