//go:build e2e

package faults

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

// expectBoundedMemory holds a replica to what the manual says of so many connections.
func expectBoundedMemory(t *testing.T, r *harness.Registry, connections int) {
	t.Helper()
	peak, bound := r.PeakMemory(t), 150<<20+connections*(50<<10)
	if t.Logf("peak memory: %d MB", peak>>20); peak > bound {
		t.Errorf("that is over %d MB", bound>>20)
	}
}

func TestTenTimesTheSustainableLoad(t *testing.T) {
	const sample, lasts = 1000, 5 * time.Second
	db := newPostgres(t)
	f := newFleet(t, []string{db.url(), db.url()}, "--rate-limit=off")
	r, victim := f.replicas[0], f.enrol(0, loadPrefix+"during-the-flood")
	requests := func(n int) [][]byte { return try(load.CostlyRegistrations(n, r.URL, r.Admin)).must(t) }
	sustainable := try(load.Send(r.URL, 64, http.StatusCreated, requests(sample))).must(t).PerSecond
	flood := requests(int(sustainable*lasts.Seconds()) + load.FloodConnections)

	statuses, shedding := map[int]int{}, make(chan struct{})
	var vital sync.WaitGroup
	defer vital.Wait()
	// The flood goes on until these are through, so that its end cannot be what lets them in.
	ctx, end := context.WithCancel(t.Context())
	defer end()
	vital.Go(func() {
		defer end()
		select {
		case <-shedding:
		case <-ctx.Done():
			return
		}
		time.Sleep(lasts)
		if err := f.revoked(f.blunt(0).Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: victim.AgentID})); err != nil {
			t.Errorf("a revocation: %v", err)
		} else if list, err := fetchList(ctx, r.URL); err != nil || list.Version < f.revokedAt(victim.AgentID) {
			t.Errorf("the JWKS and the list: %+v, %v", list, err)
		}
	})
	start := time.Now()
	must(t, load.Flood(ctx, r.URL, 10*sustainable, time.Minute, flood, func(a load.Answer, _ time.Duration) {
		var agent client.Registered
		switch statuses[a.Status]++; {
		case a.Status == http.StatusCreated || a.Status == http.StatusOK:
			if err := f.registered(&agent, strictjson.Unmarshal(a.Body, &agent.Agent)); err != nil {
				t.Error(err)
			}
		case a.Status != http.StatusServiceUnavailable || !a.RetryAfter || !bytes.Contains(a.Body, []byte(`"overloaded"`)):
			t.Errorf("got %d, Retry-After %t: %s", a.Status, a.RetryAfter, a.Body)
			end()
		case statuses[a.Status] == 1:
			close(shedding)
		}
	}))
	t.Logf("it sustains %.0f a second; answers in %v, by status: %v", sustainable, time.Since(start).Round(time.Millisecond), statuses)
	if ctx.Err() == nil {
		t.Error("a minute's flood ended with nothing shed, or with the revocation still waiting")
	}
	if accepted := statuses[http.StatusCreated]; accepted == 0 || statuses[http.StatusServiceUnavailable] < accepted {
		t.Error("a replica must go on working, and refuse the excess rather than queue it")
	}
	expectBoundedMemory(t, r, load.FloodConnections)
	f.check()
}

// The database answers one commit, of at most a batch, for every ten batches' worth of registrations that are sent.
func TestADatabaseThatFallsBehind(t *testing.T) {
	const perCommit, senders, most = 10 * 256, 1400, 200_000
	f, _, proxies := proxiedFleet(t)
	victim := f.enrol(0, loadPrefix+"during-the-flood")
	flood, end := context.WithCancel(t.Context())
	defer end()
	var sent, accepted, refused, refusedMeanwhile atomic.Int64
	var slow func() bool
	slow = func() bool {
		// The limit in time keeps a slow machine from turning this into an outage.
		before, due, limit := refused.Load(), sent.Load()+perCommit, time.Now().Add(5*time.Second)
		for flood.Err() == nil && sent.Load() < due && time.Now().Before(limit) {
			time.Sleep(5 * time.Millisecond)
		}
		if refusedMeanwhile.Add(refused.Load() - before); flood.Err() == nil {
			proxies[0].trap.Store(&trap{"flood-", afterCommit, slow})
		}
		return true
	}
	proxies[0].trap.Store(&trap{"flood-", afterCommit, slow})

	transport := &http.Transport{MaxIdleConnsPerHost: senders}
	defer transport.CloseIdleConnections()
	c := connect(t, f.replicas[0], client.WithHTTPClient(&http.Client{Transport: transport}))
	var running sync.WaitGroup
	defer running.Wait()
	defer end()
	for range senders {
		running.Go(func() {
			key, _ := jose.NewPublicKey(newKey().Public())
			for flood.Err() == nil && sent.Load() < most {
				jwk, _ := strictjson.Marshal(key.JWK())
				sent.Add(1)
				err := f.registered(c.Register(t.Context(), api.Registration{AgentID: "flood-k" + key.Thumbprint(), PublicKey: jwk}, nil))
				if _, code := problem(err); code == "overloaded" {
					refused.Add(1)
				} else if err == nil {
					accepted.Add(1)
					key, _ = jose.NewPublicKey(newKey().Public())
					continue
				} else if !f.expectOutageOnly(err) {
					return
				}
				time.Sleep(100 * time.Millisecond)
			}
		})
	}
	harness.Eventually(t, "refusals while a commit is outstanding", func() error {
		if n := refusedMeanwhile.Load(); n < 256 {
			return fmt.Errorf("%d of %d sent", n, sent.Load())
		}
		return nil
	})

	// The queue is full, with three batches or more behind the one that is being committed.
	revoked, err := f.blunt(0).Revoke(t.Context(), api.Revoke{Type: api.RevokeAgent, Target: victim.AgentID})
	if _, code := problem(err); code == "overloaded" {
		t.Fatalf("a revocation was shed: %v", err)
	} else if f.revoked(revoked, err) != nil {
		f.revoke(0, victim.AgentID)
	}
	if list := try(fetchList(t.Context(), f.replicas[0].URL)).must(t); list.Version < f.revokedAt(victim.AgentID) {
		t.Errorf("the list is still at version %d", list.Version)
	}
	if sent.Load() >= most {
		t.Error("the revocation and the JWKS got through only after the flood")
	}
	t.Logf("sent %d: %d accepted, %d refused", sent.Load(), accepted.Load(), refused.Load())
	end()
	running.Wait()
	expectBoundedMemory(t, f.replicas[0], senders)
	f.check()
}

func TestSlowAndIdleClients(t *testing.T) {
	const files = 256 // the replica keeps three quarters of these for connections
	db := newPostgres(t)
	f := newFleet(t, []string{db.url(), db.url()})
	r := f.replicas[0]
	r.Stop()
	r.Launcher = []string{"sh", "-c", fmt.Sprintf(`ulimit -n %d; exec "$@"`, files), "sh"}
	r.Start(t)
	f.progress(0)
	// Each call comes on a new connection, which must find room.
	newcomer := connect(t, r, client.WithHTTPClient(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}))

	for kind, start := range map[string]string{
		"silent":      "",
		"idle":        "GET /health HTTP/1.1\r\nHost: r\r\n\r\n",
		"slow-header": "GET /health HTTP/1.1\r\nHost: r\r\nX-Slow: ",
		"slow-body":   "POST /v1/token HTTP/1.1\r\nHost: r\r\nContent-Length: 60000\r\n\r\n" + strings.Repeat("a", 50000),
		"unread-body": "GET /health HTTP/1.1\r\nHost: r\r\nContent-Length: 60000\r\n\r\na",
	} {
		agent := f.enrol(1, loadPrefix+kind)
		var conns []net.Conn
		for range 2 * files {
			conn := try(net.Dial("tcp", strings.TrimPrefix(r.URL, "http://"))).must(t)
			conns = append(conns, conn)
			_, _ = conn.Write([]byte(start)) // the replica may have closed it
			time.Sleep(time.Millisecond)     // so that it is read before the next one comes
		}
		if _, err := newcomer.JWKS(t.Context()); err != nil {
			t.Errorf("the JWKS, among %s clients: %v", kind, err)
		}
		err := f.revoked(newcomer.Revoke(t.Context(), api.Revoke{Type: api.RevokeAgent, Target: agent.AgentID}))
		if status, _ := problem(err); err != nil && status != http.StatusServiceUnavailable {
			t.Errorf("a revocation, among %s clients: %v", kind, err)
		}
		for _, conn := range conns {
			conn.Close()
		}
	}
	expectBoundedMemory(t, r, files)
	f.check()
}
