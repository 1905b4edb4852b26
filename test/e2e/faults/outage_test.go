//go:build e2e

package faults

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
)

// expectAway checks what a replica does without its database. The fault outlasts the call, so no answer waited it out.
func (f *fleet) expectAway(i int) {
	t, ctx, r := f.t, f.t.Context(), f.replicas[i]
	t.Helper()
	_, err := register(ctx, f.blunt(i), "during-the-outage", newKey()) // may start before the replica has noticed
	wantRefusal(t, "a registration", err, "database_unavailable")
	f.awaitCutOff(i)
	noticed := time.Now()

	req := try(http.NewRequestWithContext(ctx, http.MethodPost, r.URL+"/v1/revoke", strings.NewReader(`{"type":"session","target":"`+harness.Target("session")+`"}`))).must(t)
	req.Header.Set("Authorization", "Bearer "+r.Admin)
	resp := try(http.DefaultClient.Do(req)).must(t)
	if resp.Body.Close(); resp.StatusCode != http.StatusServiceUnavailable || resp.Header.Get("Retry-After") == "" {
		t.Errorf("a revocation got %s, with Retry-After %q", resp.Status, resp.Header.Get("Retry-After"))
	}
	list := try(fetchList(ctx, r.URL)).must(t)
	if len(list.Agents) == 0 || list.IssuedAt.After(noticed) || !list.ExpiresAt.After(time.Now()) {
		t.Errorf("the last list has %d agents, and is valid from %v to %v", len(list.Agents), list.IssuedAt, list.ExpiresAt)
	}
	try(get(ctx, r.URL+"/ready")).must(t)
	revoked := persist(t, "a revoked AID", func() (api.Agent, error) {
		for _, entry := range list.Agents {
			if a, ok := f.agentsSoFar()[entry.AgentID]; ok {
				return a, nil
			}
		}
		return api.Agent{}, fmt.Errorf("none of %v", list.Agents)
	})
	if verdict := try(f.blunt(i).Verify(ctx, api.Verify{AID: revoked.AID})).must(t); verdict.Error != "agent_revoked" {
		t.Errorf("the verdict on a revoked agent is %+v", verdict)
	}
}

func TestDatabaseAway(t *testing.T) {
	db := newPostgres(t)
	f := newFleet(t, []string{db.url(), db.url()})
	f.progress()
	f.betweenRevocations(db.crash)
	f.expectAway(0)
	f.expectAway(1)
	db.start()
	f.check()
}

// One replica's path to the database swallows everything, while the other goes on revoking.
func TestDatabaseHangs(t *testing.T) {
	f, _, proxies := proxiedFleet(t)
	f.progress()
	var resume func()
	f.betweenRevocations(func() { resume = proxies[1].hang(t) })
	f.expectAway(1)
	f.progress(0)
	resume()
	f.check()
}

func TestOutageOutlastsTheList(t *testing.T) {
	const life = 3 * time.Second
	db := newPostgres(t)
	f := newFleet(t, []string{db.url(), db.url()}, "--revocations-ttl", life.String())
	db.crash()
	lost := time.Now()
	for _, r := range f.replicas {
		harness.Eventually(t, "the list to be withheld", func() error {
			if list, err := fetchList(t.Context(), r.URL); err == nil && list.ExpiresAt.After(lost.Add(life)) {
				t.Fatalf("the database was lost by %v, and a list is signed until %v", lost, list.ExpiresAt)
			}
			for _, path := range []string{"/v1/revocations", "/ready"} {
				if status, _ := problem(try(get(t.Context(), r.URL+path)).err); status != http.StatusServiceUnavailable {
					return fmt.Errorf("%s is still served", path)
				}
			}
			return nil
		})
		try(get(t.Context(), r.URL+"/.well-known/jwks.json")).must(t)
	}
	db.start()
	f.check()
}
