package keys_test

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestRevokingTheRootSurvivesAKill(t *testing.T) {
	t.Parallel()
	first, a := serve(t)
	second := first.Replica(t)
	b := connect(t, second.URL, second.Admin, a.db.Config().ConnString())
	old, spare := a.active(root), a.spare(root)
	const agents = 600
	var fill errgroup.Group
	fill.SetLimit(16)
	for i := range agents {
		fill.Go(func() error { return coretest.Err(a.register(fmt.Sprintf("agent-%03d", i))) })
	}
	must(t, fill.Wait())
	a.db.SQL(`CREATE TABLE late (id text)`)
	a.db.Inject("witness", "AFTER INSERT OR UPDATE ON agents FOR EACH ROW",
		`INSERT INTO late SELECT NEW.id FROM signing_keys WHERE status = 'revoked' AND position(convert_to(kid, 'UTF8') IN NEW.aid) > 0`)
	release := a.db.HoldResigning()

	running, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	var registered, byNewKey atomic.Int64
	for i, o := range []*operator{a, b, a, b} {
		clients.Go(func() {
			for n := 0; running.Err() == nil; n++ {
				aid, err := o.register(fmt.Sprint("racer-", i, "-", n))
				if err != nil {
					t.Error(err)
					return
				}
				if registered.Add(1); bytes.Contains(aid, []byte(spare.Kid)) {
					byNewKey.Add(1)
				}
			}
		})
	}
	becomes(t, "registrations under way", func() bool { return registered.Load() > 8 }, true)
	run(t, first.Ctl(t, "keys", "revoke", old.Kid, "--reason", "key_compromise", "--yes"))
	equal(t, "in the JWKS of the replica that answered", a.publishes(old.Kid), false)
	becomes(t, "in the other's JWKS", func() bool { return b.publishes(old.Kid) }, false)
	equal(t, "listed", b.listed(aip.EntryID{List: aip.RevokedKeys, ID: old.Kid}), true)
	becomes(t, "AIDs by the new key", func() bool { return byNewKey.Load() > 8 }, true)
	stop()
	clients.Wait()

	// One transaction of the move commits, and both processes die within the next.
	a.db.Inject("half", "BEFORE UPDATE ON agents FOR EACH ROW", `IF NEW.id = 'agent-300' THEN `+coretest.WaitAtGate+`; END IF`)
	open := a.db.ShutGate()
	a.lookUp("agent-000") // in case the batches share a transaction
	release()
	a.db.AwaitStall()
	first.Kill()
	second.Kill()
	open()
	left := a.db.Count(`agents WHERE id LIKE 'agent-%' AND signing_key = (SELECT id FROM signing_keys WHERE kid = $1)`, old.Kid)
	if left == 0 || left == agents {
		t.Fatalf("%d of %d AIDs were left at the kill", left, agents)
	}
	t.Logf("%d of %d AIDs were left at the kill", left, agents)

	second.Start(t)
	contains(t, run(t, second.Ctl(t, "keys", "watch")), "No AID is waiting")
	total := agents + int(registered.Load())
	equal(t, "AIDs on the new key", a.db.AIDsOn(spare.Kid), total)
	equal(t, "AIDs committed under the revoked key", a.db.Count(`late`), 0)
	equal(t, "AIDs signed again twice", a.db.Count(`(SELECT FROM journal WHERE type = 'agent.signed_again' GROUP BY subject HAVING count(*) > 1) twice`), 0)
	trust := b.trust()
	for _, document := range a.db.Column(`SELECT convert_from(aid, 'UTF8') FROM agents`) {
		must(t, coretest.Err(trust.VerifyAID([]byte(document), old.CreatedAt.Add(coretest.Day))))
	}
}
