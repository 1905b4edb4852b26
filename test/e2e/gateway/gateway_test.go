//go:build e2e

package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestGateways(t *testing.T) {
	s := newSite(t)
	nginx, caddy := s.nginx(t, ""), s.caddy(t, "")
	policy := []string{"--policy", write(t, t.TempDir(), "policy.yaml", adminPolicy)}
	guarded := map[string]gateway{"nginx": s.nginx(t, "", policy...), "caddy": s.caddy(t, "", policy...)}
	for name, g := range guarded {
		t.Run(name+" with a policy", g.testPolicy)
	}
	plain := "--log-level=info"
	for name, g := range map[string]gateway{
		"nginx": nginx, "caddy": caddy, "nginx with a guard": s.nginx(t, "", plain), "caddy with a guard": s.caddy(t, "", plain),
	} {
		g.runCommonChecks(t, name)
		t.Run(name+" metadata", g.testMetadata)
	}
	t.Run("nginx stream", nginx.testStream)

	a := s.agent(t, scope)
	forNginx, forCaddy := nginx.bearer(t, a), caddy.bearer(t, a)
	forGuards := map[string]http.Header{"nginx": guarded["nginx"].bearer(t, a), "caddy": guarded["caddy"].bearer(t, a)}
	s.registry.Stop()
	t.Run("registry away", func(t *testing.T) {
		for name, g := range guarded {
			g.passes(t, "GET /", forGuards[name], "")
		}
		nginx.refuses(t, "GET /", forNginx, http.StatusServiceUnavailable, "")
		caddy.refuses(t, "GET /", forCaddy, http.StatusBadGateway, "")
	})

	s.registry.Start(t, "--private-reads")
	t.Run("private reads", func(t *testing.T) {
		nginx.refuses(t, "GET /", forNginx, http.StatusUnauthorized, "Bearer")
		caddy.refuses(t, "GET /", forCaddy, http.StatusUnauthorized, "Bearer")
		for _, g := range []gateway{s.nginx(t, s.registry.Admin), s.caddy(t, s.registry.Admin)} {
			if got := g.passes(t, "GET /", g.bearer(t, a), ""); strings.Contains(fmt.Sprint(got), s.registry.Admin) {
				t.Error("the service saw the gateway's credential")
			}
		}
	})
}
