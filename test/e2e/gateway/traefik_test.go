//go:build deploy

package gateway_test

import (
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

// traefik starts the gateway, which sends credential to the registry.
func (s *site) traefik(t *testing.T, credential string, guardFlags ...string) gateway {
	dir, tools := t.TempDir(), harness.FreeAddress(t)
	g := gateway{site: s, url: "https://" + tools, guarded: guardFlags != nil, cleansPaths: true}
	s.writeCertificate(t, dir, "tools")
	config := shipped(t, "traefik.yaml",
		"https://tools.example.com", g.url,
		"tools.example.com", "127.0.0.1",
		"127.0.0.1:8420", s.checker(t, g.url, guardFlags),
		"127.0.0.1:8080", s.service,
		"/etc/traefik/tls", dir)
	cmd := exec.Command(filepath.Join(harness.CondaForge(t, "traefik=3.7.1"), "bin", "traefik"),
		"--global.checkNewVersion=false",
		"--global.sendAnonymousUsage=false",
		"--entryPoints.websecure.address="+tools,
		"--providers.file.filename="+write(t, dir, "tools.yaml", config))
	cmd.Env = []string{"HOME=" + dir, "GATEWAY_CREDENTIAL=" + credential}
	harness.StartShown(t, cmd).AwaitListener(t, tools)
	harness.Eventually(t, "Traefik to read its file", func() error {
		resp, err := s.http.Get(g.url)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode == http.StatusNotFound {
			return errors.New(resp.Status)
		}
		return nil
	})
	return g
}

func TestTraefik(t *testing.T) {
	s := newSite(t)
	direct := s.traefik(t, "")
	guarded := s.traefik(t, "", "--log-level=info")
	for name, g := range map[string]gateway{"registry": direct, "guard": guarded} {
		g.runCommonChecks(t, name)
		t.Run(name+" forged forwarding", g.testForgedForwarding)
	}
	t.Run("policy", s.traefik(t, "", "--policy", write(t, t.TempDir(), "policy.yaml", adminPolicy)).testPolicy)
	if connections, requests := s.connections.Load(), s.served.Load(); connections < requests {
		t.Errorf("the service got %d requests on %d connections, and none should be reused", requests, connections)
	}

	a := s.agent(t, scope)
	forDirect, forGuarded := direct.bearer(t, a), guarded.bearer(t, a)
	s.registry.Stop()
	t.Run("registry away", func(t *testing.T) {
		guarded.passes(t, "GET /", forGuarded, "")
		direct.refuses(t, "GET /", forDirect, http.StatusInternalServerError, "")
	})

	s.registry.Start(t, "--private-reads")
	t.Run("private reads", func(t *testing.T) {
		direct.refuses(t, "GET /", forDirect, http.StatusUnauthorized, "Bearer")
		g := s.traefik(t, s.registry.Admin)
		if got := g.passes(t, "GET /", g.bearer(t, a), ""); strings.Contains(fmt.Sprint(got), s.registry.Admin) {
			t.Error("the service saw the gateway's credential")
		}
	})
}

func (g gateway) testForgedForwarding(t *testing.T) {
	header := g.bearer(t, g.agent(t, scope))
	for _, name := range []string{"For", "Host", "Method", "Port", "Prefix", "Proto", "Uri"} {
		header.Set("X-Forwarded-"+name, "forged")
	}
	if got := g.passes(t, "GET /", header, ""); strings.Contains(fmt.Sprint(got), "forged") {
		t.Errorf("the service saw %v", got)
	}
}
