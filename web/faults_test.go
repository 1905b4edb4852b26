package web_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/registrytest"
	"github.com/agentroot/agentroot/web"
)

// stall holds the journal's lock until the result is called, and returns once request waits for it.
func (s site) stall(request func()) (release func()) {
	conn := s.database()
	_, err := conn.Exec(s.t.Context(), `BEGIN; SELECT FROM head FOR UPDATE`)
	s.ok(err)
	var running sync.WaitGroup
	running.Go(request)
	s.until("a request waits for the lock", func() (waits bool) {
		s.ok(conn.QueryRow(s.t.Context(), `SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))`).Scan(&waits))
		return waits
	})
	return func() {
		s.ok(conn.Close(s.t.Context()))
		running.Wait()
	}
}

func TestRateLimits(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) { o.Web.RateLimit = 1 })
	proxied := s.sibling(func(o *registrytest.Options) {
		o.Web.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	})
	statuses := func(replica site, request, bearer string) map[string]int {
		return s.race(32, func(i int) any {
			reply := replica.do(request, bearer, nil, "X-Forwarded-For", fmt.Sprint("192.0.2.", i))
			s.is("Retry-After is there", reply.header.Get("Retry-After") != "", reply.status == 429)
			return reply.status
		})
	}
	s.is("a forged address escapes the limit", statuses(s, "GET /v1/agents/a", "")["429"] == 0, false)
	s.is("addresses from a trusted proxy", statuses(proxied, "GET /v1/agents/a", ""), "map[404:32]")
	s.is("the JWKS", statuses(s, "GET /v1/jwks", ""), "map[200:32]")
	s.do("GET /v1/revocations", "", nil).want(200)
	s.until("wrong credentials are limited", func() bool { return statuses(s, "POST /v1/revoke", "wrong")["429"] > 0 })
	s.register("agent")
	proxied.do("POST /v1/agents/agent/suspend", s.Admin, nil, "X-Forwarded-For", "192.0.2.7").want(200)
	s.do("POST /v1/revoke", s.Admin, api.Revoke{Type: "agent", Target: "agent"}, "X-Forwarded-For", "192.0.2.7").want(200)
	s.admin("GET /v1/audit?type=agent.suspended", nil).want(200, `"address":"192.0.2.7"`)
	s.admin("GET /v1/audit?agent=AGENT&limit=1", nil).want(200, `"agent.revoked"`, `"address":"127.0.0.1"`)
}

func TestNoSecretIsLogged(t *testing.T) {
	t.Parallel()
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	log := slog.New(slog.NewTextHandler(file, &slog.HandlerOptions{Level: slog.LevelDebug}))
	s := newSite(t, func(o *registrytest.Options) { o.Web.Log, o.Registry.Log = log, log })
	agent := s.register("agent")
	secrets := []string{s.Admin, s.grant(api.Grant{}).Secret, s.token(agent), s.assertion(agent, "/v1/token", "")}
	for _, secret := range secrets {
		s.do("GET /v1/audit?access_token="+secret, secret, nil)
		s.do("GET /v1/authz?audience=a", secret, nil)
		s.askToken(agent, "client_assertion", secret)
		s.admin("DELETE /v1/credentials/"+secret, nil).want(404) // the secret, in place of its id
	}
	id := s.do("GET /v1/agents/a%0Alevel=FORGED", "", nil).header.Get("X-Request-Id")
	metrics := s.do("GET /metrics", "", nil).want(200, `route="DELETE /v1/credentials/:id",status="404"`).body
	s.Stop()
	text, err := os.ReadFile(file.Name())
	s.ok(err)
	s.is("has the request's id", strings.Contains(string(text), "id="+id+" "), true)
	s.is("has a forged line", strings.Contains(string(text), "\nlevel=FORGED"), false)
	for i, secret := range secrets {
		s.is(fmt.Sprint("shows secret ", i), strings.Contains(string(text)+string(metrics), secret[4:]) || strings.Contains(string(text), secret[:20]), false)
	}
}

func TestServeReloadsTLSAndShutsDownGracefully(t *testing.T) {
	t.Parallel()
	s, dir, roots := newSite(t), t.TempDir(), x509.NewCertPool()
	certFile, keyFile, logFile := filepath.Join(dir, "crt"), filepath.Join(dir, "key"), filepath.Join(dir, "log")
	oldChain, oldKey := certtest.ServerFiles("old")
	newChain, newKey := certtest.ServerFiles("new")
	roots.AppendCertsFromPEM(append(newChain, oldChain...))
	s.ok(os.WriteFile(certFile, oldChain, 0o600))
	s.ok(os.WriteFile(keyFile, oldKey, 0o600))
	log, err := os.Create(logFile)
	s.ok(err)
	defer log.Close()
	certificate, err := web.LoadCertificate(certFile, keyFile, slog.New(slog.NewTextHandler(log, nil)))
	s.ok(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.ok(err)
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error, 1)
	go func() { served <- web.New(s.Registry, s.Options.Web).Serve(ctx, listener, certificate) }()
	base := "https://" + listener.Addr().String()
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true, ForceAttemptHTTP2: true}}
	presented := func() string {
		res, err := client.Get(base + "/health")
		s.ok(err)
		defer res.Body.Close()
		return res.TLS.PeerCertificates[0].DNSNames[0]
	}

	s.ok(os.WriteFile(certFile, newChain, 0o600))
	s.until("the mismatch is logged", func() bool {
		s.is("with half the files replaced", presented(), "old")
		text, _ := os.ReadFile(logFile)
		return len(text) > 0
	})
	s.ok(os.WriteFile(keyFile, newKey, 0o600))
	s.until("the new certificate serves", func() bool { return presented() == "new" })

	stream, err := client.Get(base + "/v1/revocations/stream")
	s.ok(err)
	defer stream.Body.Close()
	release := s.stall(func() {
		req, _ := http.NewRequest(http.MethodPost, base+"/v1/revoke", strings.NewReader(`{"type":"token","target":"`+nonce("last")+`"}`))
		req.Header.Set("Authorization", "Bearer "+s.Admin)
		res, err := client.Do(req)
		if err != nil {
			t.Error(err)
			return
		}
		defer res.Body.Close()
		s.is("the request under way", res.StatusCode, 200)
	})
	stop()
	_, err = io.ReadAll(stream.Body)
	s.ok(err)
	s.is("Serve returned before the request", len(served), 0)
	release()
	s.ok(<-served)
}
