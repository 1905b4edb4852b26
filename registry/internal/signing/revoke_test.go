package signing_test

import (
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestRevokingEachKindOfKey(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db := r.DB()
	gone := func(kid string) {
		t.Helper()
		r.Is("status", r.SigningKey(kid).Status, aip.StatusRevoked)
		r.Is("published", r.Publishes(kid), false)
		r.Is("listed for", r.Listed(aip.RevokedKeys, kid), "key_compromise")
		r.Is("private halves", db.Count(`signing_keys WHERE kid = $1 AND sealed IS NOT NULL`, kid), 0)
	}
	first, spare := r.Active(root), r.Spare(root)
	agent := r.NewAgent("agent")
	r.OK(r.Compromise(spare.Kid))
	gone(spare.Kid)
	r.Is("the active key", r.Active(root).Kid, first.Kid)
	r.Is("the AID", r.JudgeAID(agent.Record.AID), "valid")

	r.OK(r.ForceRotation(root))
	second := r.Active(root)
	r.OK(r.Compromise(first.Kid)) // deprecated
	r.OK(r.Compromise(first.Kid)) // a repeat is harmless
	gone(first.Kid)
	r.Is("the active key", r.Active(root).Kid, second.Kid)
	r.Is("the old copy", r.JudgeAID(agent.Record.AID), string(aip.KeyRevoked))
	r.Pass(0)
	r.Is("AIDs on the active key", db.AIDsOn(second.Kid), 1)

	before, tokenKey := r.Token(agent), r.Active(aip.PurposeToken)
	r.OK(r.Compromise(tokenKey.Kid))
	gone(tokenKey.Kid)
	r.Is("an old token", r.JudgeToken(before), string(aip.KeyRevoked))
	r.Is("a new token", r.JudgeToken(r.Token(agent)), "valid")

	spare = r.Spare(root)
	for range 2 {
		r.OK(revokeFresh(r, second.Kid))
	}
	gone(second.Kid)
	gone(spare.Kid)
	r.Is("activations of the distrusted spare", db.Count(`journal WHERE type = 'key.active' AND subject = $1`, spare.Kid), 0)
	r.Is("the AID's key", r.VerifiedAID("agent").RegistryKeyID, r.Active(root).Kid)
}

func TestFreshAsAnAfterthoughtIsNotTakenForDone(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	old, spare := r.Active(root), r.Spare(root)
	r.OK(r.Compromise(old.Kid))
	r.Refused(revokeFresh(r, old.Kid), registry.Conflict, "key_revoked", "revoke "+spare.Kid)
	r.OK(revokeFresh(r, spare.Kid))
	r.OK(revokeFresh(r, old.Kid))
}
