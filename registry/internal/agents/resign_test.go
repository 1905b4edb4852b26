package agents_test

import (
	"reflect"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

func TestForcedRetirementKeepsDates(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	old := r.Active(aip.PurposeRoot)
	r.NewAgent("agent", "read")
	before := r.VerifiedAID("agent")
	r.Advance(coretest.Day)
	r.OK(r.ForceRotation(aip.PurposeRoot))
	release := r.DB().HoldResigning()
	change, err := r.RetireKey(t.Context(), r.Admin, old.Kid, api.RetireKey{Force: true})
	r.OK(err)
	r.Is("retiring", change.Retiring, true)
	r.Is("AIDs to sign", change.AIDsToSign, 1)
	r.Is("the key, which verifies until its AIDs have moved", r.VerifiedAID("agent").RegistryKeyID, old.Kid)
	release()
	r.Pass(0)
	r.Is("the old key", r.SigningKey(old.Kid).Status, aip.StatusRetired)
	after := r.VerifiedAID("agent")
	r.Is("the key", after.RegistryKeyID, r.Active(aip.PurposeRoot).Kid)
	after.RegistryKeyID = before.RegistryKeyID
	after.RegistrySignature = before.RegistrySignature
	if !reflect.DeepEqual(after, before) {
		t.Errorf("got %+v, want %+v", after, before)
	}
	r.OK(r.ForceRotation(aip.PurposeRoot))
	r.Is("the next root's retirement", r.KeyThatIs(aip.StatusDeprecated, aip.PurposeRoot).NextAt.UTC(), before.ExpiresAt.UTC())
}

func TestSigningAgainLosesToARacingChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*coretest.Replica) error{
		"renewal": func(r *coretest.Replica) error { return coretest.Err(r.Renew(r.T.Context(), r.Admin, "agent")) },
		"revocation": func(r *coretest.Replica) error {
			return coretest.Err(r.Revoke(r.T.Context(), r.Admin, api.Revoke{Type: api.RevokeAgent, Target: "agent"}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := coretest.New(t)
			db, old := r.DB(), r.Active(aip.PurposeRoot)
			r.NewAgent("agent")
			r.NewAgent("bystander")
			release := db.HoldResigning()
			r.OK(r.Compromise(old.Kid))
			r.NewAgent("settled")

			// The change has written its row and not committed, when the batch reads the old one.
			db.Inject("race", "AFTER UPDATE ON agents FOR EACH ROW", coretest.WaitAtGate)
			open := db.ShutGate()
			result := make(chan error, 1)
			go func() { result <- change(r) }()
			db.AwaitStall()
			release()
			r.Until("the batch to queue", func() bool { return r.Sample("commit_queue_length") == 1 })
			open()
			r.OK(<-result)
			r.Pass(0)
			r.Is("AIDs to sign", r.SigningKey(old.Kid).AIDsToSign, 0)
			r.Is("signed again", db.Column(`SELECT subject FROM journal WHERE type = 'agent.signed_again'`), "[bystander]")
			r.Is("changed rows", db.Count(`agents WHERE revision = 2 OR status = 'revoked'`), 1)
		})
	}
}

func TestLookupsNeverReturnADeadSignature(t *testing.T) {
	t.Parallel()
	a := coretest.New(t)
	b, db := a.Sibling(), a.DB()
	old := a.Active(aip.PurposeRoot)
	for _, id := range []string{"bytes", "record", "search", "suspended", "revoked"} {
		a.NewAgent(id)
	}
	a.End(api.RevokeAgent, "revoked")
	db.HoldResigning()
	a.OK(a.Compromise(old.Kid))
	alive := func(agent api.Agent) {
		t.Helper()
		if text := string(agent.AID); strings.Contains(text, old.Kid) && strings.Contains(text, "registry_signature") {
			t.Errorf("%s has the revoked key's signature", agent.AgentID)
		}
	}
	b.VerifiedAID("bytes")
	alive(b.Record("record"))
	alive(b.Record("revoked"))
	suspended, err := b.Suspend(t.Context(), b.Admin, "suspended", "")
	b.OK(err)
	alive(suspended)
	b.Refused(coretest.Err(b.AID(t.Context(), "revoked")), registry.Gone, "aid_withdrawn")
	found, err := b.Agents(t.Context(), api.AgentFilter{}, api.Page{Limit: 10})
	b.OK(err)
	for _, agent := range found.Agents {
		alive(agent)
	}
	a.Is("AIDs left on the key", db.AIDsOn(old.Kid), 1)
}

func TestReplicaThatCannotSignLeavesTheWorkToAnother(t *testing.T) {
	t.Parallel()
	broken := coretest.New(t)
	able := broken.Sibling(coretest.WithToken(t, hsmtest.Token(t), ""))
	db, old := able.DB(), able.Active(aip.PurposeRoot)
	able.NewAgent("agent")
	able.OK(able.PrepareSpare(api.PrepareKey{Purpose: aip.PurposeRoot, Signer: api.SignerPKCS11}))
	release := db.HoldResigning()
	able.OK(able.Compromise(old.Kid))
	able.Stop()
	release()
	broken.AwaitFailureTo("sign AIDs again")
	// It refuses, and does not return the dead signature.
	broken.Refused(coretest.Err(broken.AID(t.Context(), "agent")), registry.Unavailable, "signer_unavailable")
	able.Sibling().ChoresUntil("no AID on the revoked key", func() bool { return db.AIDsOn(old.Kid) == 0 })
}
