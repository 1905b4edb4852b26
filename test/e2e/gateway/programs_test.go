//go:build e2e || deploy

// Package gateway_test runs real nginx, Caddy and Traefik with the files in deploy/.
package gateway_test

import (
	"crypto"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/harness"
)

// shipped returns a file of deploy/ with each old string, which it must hold, replaced by the new one after it.
func shipped(t *testing.T, name string, pairs ...string) string {
	t.Helper()
	text := string(must(os.ReadFile(filepath.Join("../../../deploy", name))))
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(text, pairs[i]) {
			t.Fatalf("%s lacks %q", name, pairs[i])
		}
		text = strings.ReplaceAll(text, pairs[i], pairs[i+1])
	}
	if strings.Contains(text, "example.com") || strings.Contains(text, "listen 443") {
		t.Fatalf("%s has an address that is not on loopback:\n%s", name, text)
	}
	return text
}

func write(t *testing.T, dir, name, text string) (path string) {
	t.Helper()
	path = filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// writeCertificate saves the site's certificate and key as name.crt and name.key.
func (s *site) writeCertificate(t *testing.T, dir, name string) {
	key := must(keyfile.MarshalPrivate(s.certificate.PrivateKey.(crypto.Signer)))
	write(t, dir, name+".crt", string(certtest.PEM(s.certificate.Leaf)))
	write(t, dir, name+".key", string(key))
}

// nginxMain stands for the host's nginx.conf. It allows underscores, which the shipped file must undo.
const nginxMain = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off; underscores_in_headers on;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; scgi_temp_path scgi; uwsgi_temp_path uwsgi;
    include agentroot.conf;
}`

// checker returns the address that a gateway asks: the registry's or, given flags, that of a new guard.
func (s *site) checker(t *testing.T, audience string, guardFlags []string) string {
	if guardFlags == nil {
		return strings.TrimPrefix(s.registry.URL, "http://")
	}
	address := harness.FreeAddress(t)
	args := []string{"guard", "--registry", s.registry.URL, "--audience", audience, "--listen", address}
	harness.StartShown(t, harness.Sidecar(t, append(args, guardFlags...)...)).AwaitListener(t, address)
	return address
}

// nginx starts the gateway, which sends credential to the registry.
func (s *site) nginx(t *testing.T, credential string, guardFlags ...string) gateway {
	dir, tools, registry := t.TempDir(), harness.FreeAddress(t), harness.FreeAddress(t)
	s.writeCertificate(t, dir, "tools")
	s.writeCertificate(t, dir, "registry")
	const listen = "listen %s ssl;\n    server_name %s"
	write(t, dir, "agentroot.conf", shipped(t, "nginx.conf",
		fmt.Sprintf(listen, "443", "tools"), fmt.Sprintf(listen, tools, "tools"),
		fmt.Sprintf(listen, "443", "registry"), fmt.Sprintf(listen, registry, "registry"),
		"tools.example.com", tools, "registry.example.com", registry,
		"127.0.0.1:8420; # or a guard", s.checker(t, "https://"+tools, guardFlags)+";",
		"127.0.0.1:8420", strings.TrimPrefix(s.registry.URL, "http://"), "127.0.0.1:8080", s.service,
		`X-Registry-Credential ""`, `X-Registry-Credential "`+credential+`"`, "/etc/nginx/tls", dir))
	p := harness.StartShown(t, exec.Command("nginx", "-p", dir, "-c", write(t, dir, "nginx.conf", nginxMain)))
	p.AwaitListener(t, tools)
	p.AwaitListener(t, registry)
	return gateway{site: s, url: "https://" + tools, registryURL: "https://" + registry, guarded: guardFlags != nil}
}

// caddy starts the gateway, which sends credential to the registry.
func (s *site) caddy(t *testing.T, credential string, guardFlags ...string) gateway {
	dir, tools := t.TempDir(), harness.FreeAddress(t)
	config := "{\n\tadmin off\n\tauto_https off\n\tdefault_bind 127.0.0.1\n}\n" + shipped(t, "Caddyfile",
		"https://tools.example.com", "http://"+tools, "https://registry.example.com", s.registry.URL,
		"127.0.0.1:8420", s.checker(t, "http://"+tools, guardFlags), "127.0.0.1:8080", s.service)
	cmd := exec.Command("caddy", "run", "--config", write(t, dir, "Caddyfile", config))
	cmd.Env = []string{"HOME=" + dir, "XDG_CONFIG_HOME=" + dir, "XDG_DATA_HOME=" + dir, "GATEWAY_CREDENTIAL=" + credential}
	harness.StartShown(t, cmd).AwaitListener(t, tools)
	return gateway{site: s, url: "http://" + tools, registryURL: s.registry.URL, guarded: guardFlags != nil}
}
