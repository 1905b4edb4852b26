// Package mtls_test connects sdk/client to sdk/verifier over mutual TLS, with a real registry behind both.
package mtls_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A site is a registry, and a server that is the agent "server" and asks for certificates.
type site struct {
	*testing.T
	registry *registrytest.Replica
	admin    *client.Client
	verifier *verifier.Verifier
	certs    *verifier.CertificateVerifier
	url      string
}

func newSite(t *testing.T, options ...func(*registrytest.Options)) *site {
	s := &site{T: t, registry: registrytest.New(t, options...)}
	s.admin = must(client.New(s.registry.URL, client.WithCredential(s.registry.Admin)))
	s.verifier = must(verifier.New(t.Context(), s.registry.URL, "", verifier.WithClock(s.registry.Now)))
	t.Cleanup(func() { _ = s.verifier.Close() })
	if _, err := s.verifier.Certificates(t.Context()); err == nil || !strings.Contains(err.Error(), "ca init") {
		t.Fatalf("before the CA is on: %v", err)
	}
	must(s.admin.InitCA(t.Context(), api.InitCA{}))
	s.certs = must(s.verifier.Certificates(t.Context()))
	server := httptest.NewUnstartedServer(s.certs.Middleware(http.HandlerFunc(serve)))
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // some handshakes are meant to fail
	own := must(s.agent("server").TLSConfig(t.Context()))
	server.Listener = tls.NewListener(server.Listener, s.certs.ServerConfig(&tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return own, nil }}))
	server.Start()
	t.Cleanup(server.Close)
	s.url = "https://" + server.Listener.Addr().String()
	return s
}

func serve(w http.ResponseWriter, r *http.Request) {
	id, _ := verifier.CertificateFromContext(r.Context())
	fmt.Fprintf(w, "%s %s%s resumed=%v\n", id.AgentID, r.Header.Get("X-Agent-Id"), r.Header.Get("X-Agent-Workload"), r.TLS.DidResume)
	if r.URL.Path == "/stream" {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
		fmt.Fprint(w, context.Cause(r.Context()))
	}
}

func (s *site) agent(id string, algorithm ...aip.Algorithm) *client.Identity {
	h := coretest.NewHolder(id, algorithm...)
	admin := must(s.registry.Registry.Authenticate(s.Context(), s.registry.Admin))
	_, _, err := s.registry.Registry.Register(s.Context(), registry.Actor{Credential: admin}, h.Registration())
	harness.OK(s, err)
	return s.admin.As(id, h.Key)
}

// transport calls the server, and demands that it is the agent of that name.
func (s *site) transport(own *tls.Config, server string) *http.Transport {
	transport := &http.Transport{TLSClientConfig: s.certs.ClientConfig(own, server)}
	s.Cleanup(transport.CloseIdleConnections)
	return transport
}

func (s *site) open(transport *http.Transport, path string) (*http.Response, error) {
	req := must(http.NewRequestWithContext(s.Context(), http.MethodGet, s.url+path, nil))
	req.Header.Set("X-Agent-Workload", "forged")
	return transport.RoundTrip(req)
}

// noAnswer stands for a handshake that the server refuses. Its alert races with the closing of the connection.
const noAnswer = "no answer: "

// expect demands part in the answer or the error, and reports whether the connection is to close.
func (s *site) expect(what string, transport *http.Transport, part string) (closes bool) {
	s.Helper()
	resp, err := s.open(transport, "/")
	got := fmt.Sprint(noAnswer, err)
	if err == nil {
		defer resp.Body.Close()
		got = fmt.Sprintf("%d %s", resp.StatusCode, must(io.ReadAll(resp.Body)))
	}
	if !strings.Contains(got, part) {
		s.Errorf("%s: got %q, want %q", what, got, part)
	}
	return err == nil && resp.Close
}

func (s *site) revoke(id string) {
	version := must(s.admin.Revoke(s.Context(), api.Revoke{Type: api.RevokeAgent, Target: id})).Version
	harness.Eventually(s, "the verifier has the revocation", func() error {
		if s.verifier.Version() < version {
			return errors.New("it is behind")
		}
		return nil
	})
}

func TestARevocationEndsEveryKindOfConnection(t *testing.T) {
	s := newSite(t)
	own := must(s.agent("bot", aip.P384).TLSConfig(t.Context()))
	kept := s.transport(own, "Server")
	s.expect("a connection", kept, "200 bot bot resumed=false")
	s.expect("another server", s.transport(own, "other"), "the server is the agent server, and not other")
	s.expect("a workload of that name", s.transport(own, "server@*"), "and not server@*")
	s.expect("no certificate", s.transport(nil, "server"), noAnswer)

	var resuming []*http.Transport
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		transport := s.transport(own, "server")
		transport.DisableKeepAlives = true
		transport.TLSClientConfig.MaxVersion = version
		transport.TLSClientConfig.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		s.expect("a session", transport, "resumed=false")
		s.expect("its next connection", transport, "resumed=true")
		resuming = append(resuming, transport)
	}
	stream := must(s.open(s.transport(own, "server"), "/stream"))
	defer stream.Body.Close()

	s.revoke("bot")
	if !s.expect("the open connection", kept, `403 {"valid":false,"error":"agent_revoked"`) {
		t.Error("the connection stays open")
	}
	s.expect("a new one", kept, noAnswer)
	for _, transport := range resuming {
		s.expect("a resumed session", transport, noAnswer)
	}
	if rest := string(must(io.ReadAll(stream.Body))); !strings.Contains(rest, "agent_revoked") {
		t.Errorf("the stream ends with %q", rest)
	}

	bystander := s.transport(must(s.agent("bystander").TLSConfig(t.Context())), "server")
	s.expect("a bystander", bystander, "200 bystander")
	s.revoke("server")
	bystander.CloseIdleConnections()
	s.expect("a revoked server", bystander, "agent_revoked")
}

func TestAConnectionDoesNotOutliveItsCertificateOrTheList(t *testing.T) {
	s := newSite(t, func(o *registrytest.Options) { o.Registry.RevocationsTTL = 2 * time.Hour })
	own := must(s.agent("bot").TLSConfig(t.Context()))
	first, second, third := s.transport(own, "server"), s.transport(own, "server"), s.transport(own, "server")
	for _, transport := range []*http.Transport{first, second, third} {
		if s.expect("at first", transport, "200") {
			t.Error("a young certificate's connection closes")
		}
	}
	s.registry.Stop()
	s.registry.Advance(55 * time.Minute)
	if !s.expect("near the expiry", first, "200") {
		t.Error("the client is not made to reconnect")
	}
	s.registry.Advance(6 * time.Minute)
	s.expect("after it", second, "certificate_expired")
	s.registry.Advance(time.Hour)
	s.expect("after the list's", third, `503 {"valid":false,"error":"list_expired"`)
}

func TestTheConfigRenewsItself(t *testing.T) {
	s, ctx := newSite(t, func(o *registrytest.Options) { o.Registry.CertificateTTL = 3 * time.Second }), t.Context()
	own := must(s.agent("brief").TLSConfig(ctx))
	first := must(own.GetClientCertificate(nil))
	harness.Eventually(t, "a renewal", func() error {
		if must(own.GetClientCertificate(nil)) == first {
			return errors.New("it is still the first")
		}
		return nil
	})
}

// Two rotations at once activate a CA that the verifier has not seen.
func TestAnUnknownCAIsLookedUp(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	stolen := must(s.admin.RotateKey(ctx, api.RotateKey{Purpose: aip.PurposeX509})).Kid
	must(s.admin.RevokeKey(ctx, api.RevokeKey{Kid: stolen, Fresh: true}))
	s.expect("under a new CA", s.transport(must(s.agent("bot").TLSConfig(ctx)), "server"), "200 bot")
}

// A CA that has lost records keeps its key, and gets a new name.
func TestARenamedCAEndsARequestAtWork(t *testing.T) {
	s := newSite(t, func(o *registrytest.Options) { o.Registry.JWKSMaxAge = 2 * time.Second })
	transport := s.transport(must(s.agent("bot").TLSConfig(t.Context())), "server")
	stream := must(s.open(transport, "/stream"))
	defer stream.Body.Close()
	defer time.AfterFunc(time.Minute, func() { stream.Body.Close() }).Stop()
	coretest.OpenDB(t, s.registry.Options.DatabaseURL).SQL(`INSERT INTO certificates_swept
		SELECT DISTINCT signing_key, now() + interval '1 hour' FROM certificates`)
	if text, err := io.ReadAll(stream.Body); !strings.Contains(string(text), string(aip.KeyUnknown)) {
		t.Errorf("got %q, %v", text, err)
	}
}

func TestABundleNeverGoesBack(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	leaf := must(must(s.agent("bot").TLSConfig(ctx)).GetClientCertificate(nil)).Leaf
	old := must(s.admin.SPIFFEBundle(ctx))
	retired := strings.TrimPrefix(leaf.Issuer.CommonName, "agentroot CA ")
	must(s.admin.RotateKey(ctx, api.RotateKey{Purpose: aip.PurposeX509}))
	must(s.admin.RetireKey(ctx, retired, api.RetireKey{Force: true}))

	var lagging atomic.Bool
	registry := httputil.NewSingleHostReverseProxy(must(url.Parse(s.registry.URL)))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if lagging.Load() && r.URL.Path == "/v1/spiffe/bundle" {
			_, _ = w.Write(old)
			return
		}
		registry.ServeHTTP(w, r)
	}))
	defer front.Close()
	v := must(verifier.New(ctx, front.URL, "", verifier.WithPollingOnly()))
	defer v.Close()
	certs := must(v.Certificates(ctx))
	lagging.Store(true)
	if _, err := certs.Verify(ctx, leaf); !errors.Is(err, aip.KeyUnknown) {
		t.Errorf("got %v", err)
	}
}
