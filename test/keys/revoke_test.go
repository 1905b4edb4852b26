package keys_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

const onKey = `agents WHERE signing_key = (SELECT id FROM signing_keys WHERE kid = $1)`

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
		fill.Go(func() error { _, _, err := a.tryRegister(a.ctx, fmt.Sprintf("agent-%03d", i)); return err })
	}
	must(t, fill.Wait())
	a.sql(`CREATE TABLE late (id text)`)
	a.inject("witness", "AFTER INSERT OR UPDATE ON agents FOR EACH ROW",
		`INSERT INTO late SELECT NEW.id FROM signing_keys WHERE status = 'revoked' AND position(convert_to(kid, 'UTF8') IN NEW.aid) > 0`)
	release := a.holdResigning()

	running, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	var registered, byNewKey atomic.Int64
	for i, o := range []*operator{a, b, a, b} {
		clients.Go(func() {
			for n := 0; running.Err() == nil; n++ {
				aid, _, err := o.tryRegister(t.Context(), fmt.Sprint("racer-", i, "-", n))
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
	a.inject("half", "BEFORE UPDATE ON agents FOR EACH ROW", `IF NEW.id = 'agent-300' THEN `+stall+`; END IF`)
	open := a.shutGate()
	a.lookUp("agent-000") // in case the batches share a transaction
	release()
	a.awaitStall()
	first.Kill()
	second.Kill()
	open()
	left := a.count(onKey+` AND id LIKE 'agent-%'`, old.Kid)
	if left == 0 || left == agents {
		t.Fatalf("%d of %d AIDs were left at the kill", left, agents)
	}
	t.Logf("%d of %d AIDs were left at the kill", left, agents)

	second.Start(t)
	contains(t, run(t, second.Ctl(t, "keys", "watch")), "No AID is waiting")
	total := agents + int(registered.Load())
	equal(t, "AIDs on the new key", a.count(onKey, spare.Kid), total)
	equal(t, "AIDs committed under the revoked key", a.count(`late`), 0)
	equal(t, "AIDs signed again twice", a.count(`(SELECT FROM journal WHERE type = 'agent.signed_again' GROUP BY subject HAVING count(*) > 1) twice`), 0)
	trust := b.trust()
	for _, document := range a.column(`SELECT convert_from(aid, 'UTF8') FROM agents`) {
		must(t, errOf(trust.VerifyAID([]byte(document), old.CreatedAt.Add(day))))
	}
}

func TestRevokingEachKindOfKey(t *testing.T) {
	t.Parallel()
	o := start(t)
	gone := func(kid string) {
		t.Helper()
		equal(t, "status", o.key(kid).Status, aip.StatusRevoked)
		equal(t, "published", o.publishes(kid), false)
		equal(t, "listed", o.listed(aip.EntryID{List: aip.RevokedKeys, ID: kid}), true)
		equal(t, "private halves", o.count(`signing_keys WHERE kid = $1 AND sealed IS NOT NULL`, kid), 0)
	}
	verdict := func(req api.Verify) aip.Code {
		t.Helper()
		verdict, err := o.Verify(o.ctx, req)
		must(t, err)
		return verdict.Error
	}
	first, spare := o.active(root), o.spare(root)
	kept, key := o.register("agent")
	o.revoke(spare.Kid)
	gone(spare.Kid)
	equal(t, "the active key", o.active(root).Kid, first.Kid)
	equal(t, "the AID", verdict(api.Verify{AID: kept}), "")

	o.rotate(root)
	second := o.active(root)
	o.revoke(first.Kid) // deprecated
	o.revoke(first.Kid) // a repeat is harmless
	gone(first.Kid)
	equal(t, "the active key", o.active(root).Kid, second.Kid)
	equal(t, "the old copy", verdict(api.Verify{AID: kept}), aip.KeyRevoked)
	becomes(t, "AIDs on the active key", func() int { return o.count(onKey, second.Kid) }, 1)

	token := func() api.Verify {
		token, err := o.As("agent", key).Token(o.ctx, client.TokenRequest{Audience: "https://api.example.com"})
		must(t, err)
		return api.Verify{Token: token.AccessToken, Audience: "https://api.example.com"}
	}
	before, tokenKey := token(), o.active(aip.PurposeToken)
	o.revoke(tokenKey.Kid)
	gone(tokenKey.Kid)
	equal(t, "an old token", verdict(before), aip.KeyRevoked)
	equal(t, "a new token", verdict(token()), "")

	spare = o.spare(root)
	for range 2 {
		must(t, o.tryRevoke(second.Kid, true))
	}
	gone(second.Kid)
	gone(spare.Kid)
	equal(t, "activations of the distrusted spare", o.count(`journal WHERE type = 'key.active' AND subject = $1`, spare.Kid), 0)
	equal(t, "the AID's key", o.lookUp("agent").RegistryKeyID, o.active(root).Kid)
}

func TestFreshAsAnAfterthoughtIsNotTakenForDone(t *testing.T) {
	t.Parallel()
	o := start(t)
	old, spare := o.active(root), o.spare(root)
	o.revoke(old.Kid)
	refused(t, o.tryRevoke(old.Kid, true), 409, "key_revoked", "revoke "+spare.Kid)
	must(t, o.tryRevoke(spare.Kid, true))
	must(t, o.tryRevoke(old.Kid, true))
}

func TestLookupsNeverReturnADeadSignature(t *testing.T) {
	t.Parallel()
	a := start(t)
	b := a.sibling()
	old := a.active(root)
	for _, id := range []string{"bytes", "record", "search", "suspended", "revoked"} {
		a.register(id)
	}
	must(t, errOf(a.Revoke(a.ctx, api.Revoke{Type: api.RevokeAgent, Target: "revoked"})))
	a.holdResigning()
	a.revoke(old.Kid)
	alive := func(agent *api.Agent, err error) {
		t.Helper()
		must(t, err)
		if text := string(agent.AID); strings.Contains(text, old.Kid) && strings.Contains(text, "registry_signature") {
			t.Errorf("%s has the revoked key's signature", agent.AgentID)
		}
	}
	b.lookUp("bytes")
	alive(b.Agent(b.ctx, "record"))
	alive(b.Agent(b.ctx, "revoked"))
	alive(b.SuspendAgent(b.ctx, "suspended", ""))
	refused(t, errOf(b.AID(b.ctx, "revoked")), 410, "aid_withdrawn")
	for agent, err := range b.Agents(b.ctx, api.AgentFilter{}) {
		alive(&agent, err)
	}
	equal(t, "AIDs left on the key", a.count(onKey, old.Kid), 1)
}
