//go:build e2e

// Package faults breaks things under two real replicas with load running, and then checks the whole state.
package faults

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
)

const audience = "https://service.example.com"

func TestMain(m *testing.M) {
	defer harness.Cleanup()
	defer hsmtest.Cleanup()
	m.Run()
	os.RemoveAll(template)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// outcome lets a call's two results be checked in one expression: try(f()).must(t).
type outcome[T any] struct {
	value T
	err   error
}

func try[T any](value T, err error) outcome[T] { return outcome[T]{value, err} }

func (o outcome[T]) must(t *testing.T) T {
	t.Helper()
	must(t, o.err)
	return o.value
}

// persist repeats a call until it succeeds, as a client does after a 503.
func persist[T any](t *testing.T, what string, call func() (T, error)) (value T) {
	t.Helper()
	harness.Eventually(t, what, func() (err error) {
		value, err = call()
		return err
	})
	return value
}

func await(t *testing.T, what string, done <-chan struct{}) {
	t.Helper()
	select {
	case <-done:
	case <-time.After(time.Minute):
		t.Fatalf("gave up waiting for %s", what)
	}
}

// problem returns the status and code of a refusal, or zeros for any other error.
func problem(err error) (int, string) {
	if p, ok := errors.AsType[*api.Problem](err); ok {
		return p.Status, p.Code
	}
	return 0, ""
}

func wantRefusal(t *testing.T, what string, err error, want string) {
	t.Helper()
	if _, code := problem(err); code != want {
		t.Errorf("%s: got %q (%v), want %s", what, code, err, want)
	}
}

// get returns the body of a 200, and any other status as an *api.Problem.
func get(ctx context.Context, url string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = &api.Problem{Status: resp.StatusCode, Detail: fmt.Sprintf("%s: %d %s", url, resp.StatusCode, body)}
	}
	return body, err
}

// connect returns an admin's client that repeats nothing.
func connect(t *testing.T, r *harness.Registry, options ...client.Option) *client.Client {
	t.Helper()
	return try(client.New(r.URL, append([]client.Option{client.WithCredential(r.Admin), client.WithRetries(0)}, options...)...)).must(t)
}

func newKey() crypto.Signer {
	key, _ := jose.Generate(aip.Ed25519) // fails only for an unknown algorithm
	return key
}

func register(ctx context.Context, c *client.Client, id string, key crypto.Signer) (*client.Registered, error) {
	return c.Register(ctx, api.Registration{AgentID: id, Capabilities: []string{"read", "write"}}, key)
}
