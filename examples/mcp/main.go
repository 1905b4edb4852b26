// Command mcp puts an MCP server behind the verifier. An agent calls a tool, is revoked, and is refused.
// It uses the registry that `registry serve` runs on this machine.
package main

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
)

func main() {
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	registryURL, admin, err := localRegistry()
	if err != nil {
		return err
	}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer listener.Close()
	endpoint := "http://" + listener.Addr().String() + "/mcp"
	v, err := verifier.New(ctx, registryURL, endpoint)
	if err != nil {
		return err
	}
	defer v.Close()
	go func() { _ = http.Serve(listener, tools(v)) }() // ends with the listener

	agentID := "example-" + strings.ToLower(rand.Text()[:8]) // a revoked id is never reused
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	if _, err := admin.Register(ctx, api.Registration{AgentID: agentID, Capabilities: []string{scope}}, key); err != nil {
		return err
	}
	fmt.Println("Registered", agentID)

	session, err := connect(ctx, registryURL, endpoint, agentID, key)
	if err != nil {
		return err
	}
	defer session.Close()
	if err := callTool(ctx, session); err != nil {
		return err
	}

	revoked, err := admin.Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: agentID, Reason: "example"})
	if err != nil {
		return err
	}
	fmt.Println("Revoked", agentID)
	for v.Version() < revoked.Version && ctx.Err() == nil { // the verifier hears of it in the background
		time.Sleep(time.Millisecond)
	}

	err = callTool(ctx, session)
	if refusal, ok := errors.AsType[*api.OAuthError](err); ok {
		fmt.Println("The registry gives no new token:", refusal)
		return nil
	}
	return cmp.Or(err, errors.New("the revoked agent was not refused"))
}

// localRegistry finds the registry and its admin credential as registryctl does.
func localRegistry() (url string, admin *client.Client, err error) {
	dir := cmp.Or(os.Getenv("REGISTRY_DATA_DIR"), cli.DefaultDataDir())
	line, urlErr := os.ReadFile(filepath.Join(dir, cli.URLFile))
	credential, credentialErr := os.ReadFile(filepath.Join(dir, cli.AdminCredentialFile))
	if err := cmp.Or(urlErr, credentialErr); err != nil {
		return "", nil, fmt.Errorf("start a registry with `make run`, or name its data directory in REGISTRY_DATA_DIR: %w", err)
	}
	url = strings.TrimSpace(string(line))
	admin, err = client.New(url, client.WithCredential(strings.TrimSpace(string(credential))))
	return url, admin, err
}
