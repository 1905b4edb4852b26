//go:build e2e

package faults

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

// A fleet is replicas under a steady load, with a record of all that they acknowledged and published.
type fleet struct {
	t        *testing.T
	replicas []*harness.Registry
	verifier *verifier.Verifier // follows the last replica, and is never restarted
	ledger

	rounds   [2]atomic.Int64 // of each replica's writer
	names    atomic.Int64
	revoking sync.RWMutex // locked to keep the load from revoking
	stopLoad func()
}

// newFleet starts a replica for each database URL, and the load. An empty URL is the private database.
func newFleet(t *testing.T, urls []string, args ...string) *fleet {
	f := &fleet{t: t, ledger: newLedger()}
	f.replicas = append(f.replicas, harness.Serve(t, t.TempDir(), append([]string{"--database-url=" + urls[0]}, args...)...))
	for _, url := range urls[1:] {
		f.replicas = append(f.replicas, f.replicas[0].Replica(t, "--database-url="+url))
	}
	f.verifier = persist(t, "a verifier", func() (*verifier.Verifier, error) {
		return verifier.New(t.Context(), f.replicas[len(urls)-1].URL, audience,
			verifier.WithLogger(slog.New(slog.DiscardHandler)), verifier.WithPollInterval(time.Second))
	})
	t.Cleanup(func() {
		f.stopLoad()
		f.verifier.Close()
		f.showTrouble()
	})
	f.startLoad()
	f.progress()
	return f
}

// proxiedFleet gives each of two replicas a proxy of its own to one server.
func proxiedFleet(t *testing.T) (*fleet, *postgres, [2]*proxy) {
	db := newPostgres(t)
	proxies := [2]*proxy{newProxy(t, db.address), newProxy(t, db.address)}
	return newFleet(t, []string{proxies[0].url(), proxies[1].url()}), db, proxies
}

func (f *fleet) showTrouble() {
	for i, r := range f.replicas {
		for line := range strings.Lines(r.Output()) {
			if f.t.Failed() && strings.Contains(line, `"level":"ERROR"`) {
				f.t.Logf("replica %d: %s", i, line)
			}
		}
	}
}

// client waits out the 503s that a starved machine causes.
func (f *fleet) client(i int, options ...client.Option) *client.Client {
	return f.blunt(i, append(options, client.WithHTTPClient(&http.Client{Transport: patient{}}))...)
}

// blunt is a client that shows every failure.
func (f *fleet) blunt(i int, options ...client.Option) *client.Client {
	return connect(f.t, f.replicas[i], append(options, client.WithPublicURL(f.replicas[0].URL))...)
}

type patient struct{}

func (patient) RoundTrip(req *http.Request) (*http.Response, error) {
	for ; ; time.Sleep(100 * time.Millisecond) { // the SDK ends the request after a minute
		again := req.Clone(req.Context())
		if req.GetBody != nil {
			again.Body, _ = req.GetBody() // from memory
		}
		resp, err := http.DefaultTransport.RoundTrip(again)
		if err != nil || resp.StatusCode != http.StatusServiceUnavailable {
			return resp, err
		}
		resp.Body.Close()
	}
}

func (f *fleet) startLoad() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	repeat := func(pause time.Duration, work func()) {
		running.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(pause) {
				work()
			}
		})
	}
	for i, r := range f.replicas {
		c := f.blunt(i)
		for range 2 {
			repeat(40*time.Millisecond, func() { f.write(ctx, i, c) })
		}
		repeat(100*time.Millisecond, func() { f.expectOutageOnly(f.watch(ctx, r.URL)) })
	}
	f.stopLoad = func() {
		cancel()
		running.Wait()
	}
}

// write registers an agent, gets it a token, and revokes every other one. Each step is repeated through any outage.
func (f *fleet) write(ctx context.Context, replica int, c *client.Client) {
	n, key := f.names.Add(1), newKey()
	id := fmt.Sprintf("%s%d", loadPrefix, n)
	steps := []func() error{
		func() error { return f.registered(register(ctx, c, id, key)) },
		func() error {
			_, err := c.As(id, key).Token(ctx, client.TokenRequest{Audience: audience})
			return err
		},
		func() error { return f.revoked(c.Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: id})) },
	}
	if n%2 == 1 && f.revoking.TryRLock() {
		defer f.revoking.RUnlock()
	} else {
		steps = steps[:2]
	}
	for _, step := range steps {
		for err := step(); err != nil; err = step() {
			if time.Sleep(50 * time.Millisecond); !f.expectOutageOnly(err) || ctx.Err() != nil {
				return
			}
		}
	}
	f.rounds[replica].Add(1)
}

// expectOutageOnly fails the test if a replica answered with anything but success or 503.
func (f *fleet) expectOutageOnly(err error) bool {
	status, _ := problem(err)
	refused, oauth := errors.AsType[*api.OAuthError](err)
	if errors.Is(err, errBroken) || (status != 0 && status != http.StatusServiceUnavailable) || (oauth && refused.Code != "temporarily_unavailable") {
		f.t.Errorf("under load: %v", err)
		return false
	}
	return true
}

// progress waits until these replicas, or all, have acknowledged more writes than can have been under way.
func (f *fleet) progress(replicas ...int) {
	f.t.Helper()
	if replicas == nil {
		replicas = []int{0, 1}[:len(f.replicas)]
	}
	from := [2]int64{f.rounds[0].Load(), f.rounds[1].Load()}
	for _, i := range replicas {
		harness.Eventually(f.t, fmt.Sprintf("writes on replica %d", i), func() error {
			if n := f.rounds[i].Load() - from[i]; n < 8 {
				return fmt.Errorf("only %d rounds", n)
			}
			return nil
		})
	}
}

// betweenRevocations starts a fault when every replica has loaded the latest list. One that has
// heard of a version and cannot load it serves no list, and rightly.
func (f *fleet) betweenRevocations(fault func()) {
	f.t.Helper()
	f.revoking.Lock()
	defer f.revoking.Unlock()
	for i := range f.replicas {
		try(f.client(i).Stats(f.t.Context())).must(f.t) // it catches up first
	}
	fault()
}

// awaitCutOff waits until a replica says that it has lost the database.
func (f *fleet) awaitCutOff(i int) {
	f.t.Helper()
	harness.Eventually(f.t, "/health to fail", func() error {
		if body, err := get(f.t.Context(), f.replicas[i].URL+"/health"); err == nil || !strings.Contains(string(body), `"database":"unavailable"`) {
			return fmt.Errorf("it says %s", body)
		}
		return nil
	})
}

// enrol registers an agent through a replica, and enters it in the ledger.
func (f *fleet) enrol(i int, id string) *client.Registered {
	f.t.Helper()
	agent := try(register(f.t.Context(), f.client(i), id, newKey())).must(f.t)
	must(f.t, f.registered(agent, nil))
	return agent
}

// revoke revokes one of the load's agents through a replica, and enters that in the ledger.
func (f *fleet) revoke(i int, id string) {
	f.t.Helper()
	must(f.t, f.revoked(f.client(i).Revoke(f.t.Context(), api.Revoke{Type: api.RevokeAgent, Target: id})))
}
