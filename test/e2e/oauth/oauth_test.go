//go:build e2e

// Package oauth_test runs the real registry against npm's oauth4webapi, MCP SDK and jose.
package oauth_test

import (
	"embed"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

//go:embed package.json *.mjs
var scripts embed.FS

func TestMain(m *testing.M) {
	defer harness.Cleanup()
	m.Run()
}

// protect serves the caller's id behind the middleware: at /once as it is by default, and at /mcp with reuse.
func protect(t *testing.T, registry string) (url string) {
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	v, err := verifier.New(t.Context(), registry, server.URL)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = v.Close() })
	greet := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("X-Agent-Id")) })
	mux.Handle("/once", v.Middleware(greet))
	mux.Handle("/mcp", v.Require(verifier.WithReuse())(greet))
	mux.HandleFunc("/.well-known/oauth-protected-resource", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"resource": %q, "authorization_servers": [%q]}`, server.URL, registry)
	})
	return server.URL
}

func TestStockClients(t *testing.T) {
	dir := harness.NodeProject(t, scripts)
	run := func(t *testing.T, cmd *exec.Cmd) string {
		t.Helper()
		cmd.Dir, cmd.Stderr = dir, t.Output()
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd.Args[1], err, out)
		}
		return strings.TrimSpace(string(out))
	}
	for _, algorithm := range []string{"ed25519", "ecdsa-p256"} { // of the agent's key, and of the registry's
		t.Run(algorithm, func(t *testing.T) {
			r := harness.Serve(t, t.TempDir(), "--token-algorithm", algorithm)
			service, agent := protect(t, r.URL), "bot-"+algorithm
			run(t, r.Ctl(t, "keygen", "--out", agent+".pem", "--algorithm", algorithm))
			run(t, r.Ctl(t, "agents", "register", agent, "--key", agent+".pem", "--capability", "read", "--capability", "write"))

			for _, c := range []struct{ script, scheme, story string }{
				{"oauth4webapi.mjs", "bearer", "bearer AGENT replay_detected invalid_scope"},
				{"oauth4webapi.mjs", "dpop", "dpop AGENT AGENT invalid_scope"},
				{"mcp.mjs", "bearer", "AUTHORIZED AGENT AGENT"},
			} {
				t.Run(c.script+" "+c.scheme, func(t *testing.T) {
					var got struct{ Token, Story string }
					if err := json.Unmarshal([]byte(run(t, exec.Command("node", c.script, r.URL, service, agent, c.scheme))), &got); err != nil {
						t.Fatal(err)
					}
					if want := strings.ReplaceAll(c.story, "AGENT", agent); got.Story != want {
						t.Errorf("got %q, want %q", got.Story, want)
					}
					want := agent + " read ERR_JWS_SIGNATURE_VERIFICATION_FAILED ERR_JWT_CLAIM_VALIDATION_FAILED ERR_JWT_EXPIRED"
					if got := run(t, exec.Command("node", "jose.mjs", r.URL, service, got.Token)); got != want {
						t.Errorf("jose says %q, want %q", got, want)
					}
				})
			}
		})
	}
}
