// Package translog_test tests the transparency log of real registries, from outside.
package translog_test

import (
	"io"
	"net/http"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }

var newRegistry = registrytest.New

// must is for steps that are not under test.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func admin(r *registrytest.Replica) *client.Client {
	return must(client.New(r.URL, client.WithCredential(r.Admin)))
}

func register(t *testing.T, r *registrytest.Replica, id string) *client.Registered {
	return must(admin(r).Register(t.Context(), api.Registration{AgentID: id}, must(jose.Generate(aip.Ed25519))))
}

// addEvents makes n events of the cheapest kind.
func addEvents(t *testing.T, r *registrytest.Replica, prefix string, n int) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(16)
	c := admin(r)
	for i := range n {
		group.Go(func() error {
			_, err := c.Revoke(t.Context(), api.Revoke{Type: "session", Target: harness.Target("session", prefix, i)})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
}

// settle grows the tree until a checkpoint covers the whole journal, and returns its size.
func settle(t *testing.T, r *registrytest.Replica) (size int64) {
	t.Helper()
	db := coretest.OpenDB(t, r.Options.DatabaseURL)
	harness.Eventually(t, "a checkpoint over the journal", func() error {
		if err := r.Registry.RunChores(t.Context()); err != nil {
			return err
		}
		return db.QueryRow(t.Context(), `SELECT size FROM head JOIN checkpoint USING (size) WHERE note <> ''`).Scan(&size)
	})
	return size
}

// get follows no redirect, and sends the path as it is spelled.
func get(url, credential string) (*http.Response, []byte) {
	request := must(http.NewRequest(http.MethodGet, url, nil))
	if credential != "" {
		request.Header.Set("Authorization", "Bearer "+credential)
	}
	response := must(http.DefaultTransport.RoundTrip(request))
	defer response.Body.Close()
	return response, must(io.ReadAll(response.Body))
}
