package peac_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

func TestTransportToMiddleware(t *testing.T) {
	w := newWorld(t)
	key := w.register("bot")
	certificate, mux := selfSigned(key), http.NewServeMux()
	server := httptest.NewUnstartedServer(mux)
	server.TLS = &tls.Config{ClientAuth: tls.RequestClientCert}
	server.StartTLS()
	defer server.Close()
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if peac.Signed(r.Header) {
			t.Error("a redirect to another origin was signed")
		}
		http.Redirect(w, r, server.URL+"/api/", http.StatusFound)
	}))
	defer elsewhere.Close()
	policy := peac.DefaultPolicy()
	policy.Methods = must(peac.ParseMethods("all"))
	_, handler := w.publisher(verifier.PublisherConfig{PublicURL: server.URL, Policy: &policy, MaxBody: 4})
	mux.Handle("/api/", http.StripPrefix("/api", handler))
	mux.Handle("/moved", http.RedirectHandler("/api/a%2Fb?x=%7e", http.StatusTemporaryRedirect))
	mux.Handle("/away", http.RedirectHandler(elsewhere.URL, http.StatusFound))
	base := server.Client().Transport.(*http.Transport)
	base.TLSClientConfig.Certificates = []tls.Certificate{{Certificate: [][]byte{certificate.Raw}, PrivateKey: key}}

	for _, method := range policy.Methods {
		agent := &http.Client{Transport: w.admin.As("bot", key).PEACTransport(base, client.PEACOptions{Method: method, Certificate: certificate})}
		for _, c := range []struct {
			path   string
			body   io.Reader
			status int
		}{
			{"/moved", strings.NewReader("body"), 200},
			{"/api/", io.MultiReader(strings.NewReader("body")), 200}, // it cannot be read twice
			{"/api/", strings.NewReader("body!"), 413},
			{"/away", nil, 401},
		} {
			resp := must(agent.Post(server.URL+c.path, "text/plain", c.body))
			body := string(must(io.ReadAll(resp.Body)))
			resp.Body.Close()
			if resp.StatusCode != c.status || (c.status == 200 && body+resp.Header.Get("Agent")+resp.Header.Get("Operator") != "bodybotExample") {
				t.Errorf("%s to %s: got %d %v %s", method, c.path, resp.StatusCode, resp.Header, body)
			}
		}
	}
}

type span struct {
	noop.Span
	got []string
}

func (s *span) SetAttributes(attributes ...attribute.KeyValue) {
	for _, a := range attributes {
		s.got = append(s.got, string(a.Key)+"="+a.Value.AsString())
	}
}

func TestWhatTheHandlerSees(t *testing.T) {
	w := newWorld(t)
	key, s := w.register("bot"), &span{}
	_, handler := w.publisher(verifier.PublisherConfig{AllowUnsigned: true})
	for want, req := range map[string]*http.Request{"bot": incoming(w.signed("bot", key)), "": httptest.NewRequest(http.MethodGet, "/", nil)} {
		req.Header.Set("X-Agent-Id", "forged")
		out := httptest.NewRecorder()
		if handler.ServeHTTP(out, req.WithContext(trace.ContextWithSpan(t.Context(), s))); out.Code != http.StatusOK || out.Header().Get("Agent") != want {
			t.Errorf("got %d %v, want the agent %q", out.Code, out.Header(), want)
		}
	}
	if want := []string{"peac.agent_id=bot", "peac.control_type=operator", "peac.key_id=" + thumbprint(key)}; !slices.Equal(s.got, want) {
		t.Errorf("the span has %q", s.got)
	}
}

func TestOnlyThePublicURLAndTheRegistryCount(t *testing.T) {
	w := newWorld(t)
	key := w.register("bot")
	v, handler := w.publisher(verifier.PublisherConfig{PublicURL: "https://other.example"})
	req, out := incoming(w.signed("bot", key)), httptest.NewRecorder()
	req.Host = "publisher.example"
	req.Header.Set("X-Forwarded-Host", req.Host)
	if handler.ServeHTTP(out, req); codeOf(out.Code, out.Body.Bytes()) != peac.BindingMismatch {
		t.Errorf("a request to another publisher: %s", out.Body)
	}
	if _, err := must(v.Publisher(verifier.PublisherConfig{PublicURL: "https://other.example"})).Verify(t.Context(), w.signed("bot", key)); !errors.Is(err, peac.BindingMismatch) {
		t.Errorf("the same, without the middleware: %v", err)
	}

	directory := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("key_directory_url was fetched") }))
	defer directory.Close()
	request := peac.Request{Method: http.MethodGet, URL: "https://other.example/"}
	request.Header = must(peac.Signer{Key: key, Issuer: directory.URL, Evidence: peac.Evidence{AgentID: "bot", KeyDirectoryURL: &directory.URL}}.Sign(request, w.Now()))
	through(handler).want(t, "a foreign directory", request, "")
	route(w.URL).want(t, "a foreign directory", request, "")
}

func TestClaimsComeFromTheSignedAID(t *testing.T) {
	w := newWorld(t)
	key := w.register("bot")
	_, handler := w.publisher(verifier.PublisherConfig{})
	w.answer.Store(new(func(body []byte) []byte { return bytes.Replace(body, []byte("Example"), []byte("Another"), 1) }))
	through(handler).want(t, "an edited AID", w.signed("bot", key), peac.DirectoryUnavailable)
	w.answer.Store(nil)
	through(handler).want(t, "the true one", w.signed("bot", key), "")
}

func TestCache(t *testing.T) {
	w := newWorld(t)
	key := w.register("bot")
	_, handler := w.publisher(verifier.PublisherConfig{DirectoryTTL: time.Hour}, verifier.AllowExpiredList())
	j := through(handler)
	for range 5 {
		j.want(t, "fresh", w.signed("bot", key), "")
	}
	if got := w.lookups.Load(); got != 1 {
		t.Errorf("%d look-ups for one key", got)
	}
	w.answer.Store(new(func([]byte) []byte { return nil }))
	w.Advance(time.Hour)
	j.want(t, "stale, while the refresh fails", w.signed("bot", key), "")
	harness.Eventually(t, "the refresh", func() error {
		if w.lookups.Load() < 2 {
			return errors.New("none yet")
		}
		return nil
	})
	w.Advance(time.Hour)
	j.want(t, "too stale", w.signed("bot", key), peac.DirectoryUnavailable)
	w.answer.Store(nil)
	j.want(t, "after the outage", w.signed("bot", key), "")
}

func TestAFloodOfUnknownKeysIsRationed(t *testing.T) {
	w := newWorld(t)
	key, now := w.register("bot"), w.Now()
	known := []peac.Request{w.signed("bot", key), w.signed("bot", key)}
	_, handler := w.publisher(verifier.PublisherConfig{}, verifier.WithClock(func() time.Time { return now.Add(20 * time.Second) }))
	j, request, codes := through(handler), w.plain(key, "publisher.example"), map[peac.Code]int{}
	j.want(t, "before", known[0], "")
	input := request.Header.Get("Signature-Input")
	for i := range 600 {
		request.Header.Set("Signature-Input", strings.Replace(input, thumbprint(key), jose.Digest([]byte(strconv.Itoa(i/2))), 1))
		codes[j(request)]++
	}
	if got := w.lookups.Load(); got != 200 || codes[peac.KeyUnknown] != 2*199 || codes[peac.DirectoryUnavailable] != 600-2*199 {
		t.Errorf("%d look-ups, and the verdicts %v", got, codes)
	}
	j.want(t, "a known agent during the flood", known[1], "")
}
