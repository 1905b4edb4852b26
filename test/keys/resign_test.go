package keys_test

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func TestForcedRetirementKeepsDates(t *testing.T) {
	t.Parallel()
	o := start(t)
	old := o.active(root)
	o.register("agent")
	before := o.lookUp("agent")
	o.replica.Advance(day)
	o.rotate(root)
	release := o.holdResigning()
	change, err := o.RetireKey(o.ctx, old.Kid, api.RetireKey{Force: true})
	must(t, err)
	equal(t, "retiring, with one AID to sign", change.Retiring && change.AIDsToSign == 1, true)
	equal(t, "the key, which verifies until its AIDs have moved", o.lookUp("agent").RegistryKeyID, old.Kid)
	release()
	o.awaitStatus(old.Kid, aip.StatusRetired)
	after := o.lookUp("agent")
	equal(t, "the key", after.RegistryKeyID, o.active(root).Kid)
	after.RegistryKeyID, after.RegistrySignature = before.RegistryKeyID, before.RegistrySignature
	if !reflect.DeepEqual(after, before) {
		t.Errorf("got %+v, want %+v", after, before)
	}
	o.rotate(root)
	equal(t, "the next root's retirement", o.only(func(k api.Key) bool { return k.Status == aip.StatusDeprecated }).NextAt, before.ExpiresAt)
}

func TestSigningAgainLosesToARacingChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*operator) error{
		"renewal": func(o *operator) error { return errOf(o.RenewAgent(o.ctx, "agent")) },
		"revocation": func(o *operator) error {
			return errOf(o.Revoke(o.ctx, api.Revoke{Type: api.RevokeAgent, Target: "agent"}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := start(t)
			old := o.active(root)
			o.register("agent")
			o.register("bystander")
			release := o.holdResigning()
			o.revoke(old.Kid)
			o.register("settled")

			// The change has written its row and not committed, when the batch reads the old one.
			o.inject("race", "AFTER UPDATE ON agents FOR EACH ROW", stall)
			open := o.shutGate()
			result := make(chan error, 1)
			go func() { result <- change(o) }()
			o.awaitStall()
			release()
			o.awaitMetric("commit_queue_length 1")
			open()
			must(t, <-result)
			becomes(t, "AIDs to sign", func() int64 { return o.key(old.Kid).AIDsToSign }, 0)
			equal(t, "signed again", o.column(`SELECT string_agg(subject, ' ') FROM journal WHERE type = 'agent.signed_again'`)[0], "bystander")
			equal(t, "changed rows", o.count(`agents WHERE revision = 2 OR status = 'revoked'`), 1)
		})
	}
}

func TestEditedRowIsReportedAndLeftUnsigned(t *testing.T) {
	t.Parallel()
	o := start(t)
	old := o.active(root)
	signed, _ := o.register("edited")
	other, _ := o.register("honest")
	o.register("swapped")
	edited := bytes.Replace(signed, []byte(`"read"`), []byte(`"admin"`), 1)
	o.sql(`UPDATE agents SET aid = $1 WHERE id = 'edited'`, edited)
	o.sql(`UPDATE agents SET aid = $1 WHERE id = 'swapped'`, other)
	notEndorsed := func() {
		t.Helper()
		for _, id := range []string{"edited", "swapped"} {
			refused(t, errOf(o.RenewAgent(o.ctx, id)), 409, "aid_damaged", id)
			refused(t, errOf(o.CorrectAgent(o.ctx, id, api.Correction{Name: new("name")})), 409, "aid_damaged")
		}
	}
	notEndorsed()
	o.revoke(old.Kid)
	becomes(t, "AIDs to sign", func() int64 { return o.key(old.Kid).AIDsToSign }, 0)
	equal(t, "damaged AIDs", o.key(old.Kid).DamagedAIDs, 2)
	equal(t, "reports", o.count(`journal WHERE type = 'agent.damaged'`), 2)
	o.awaitMetric("aids_damaged 2")
	notEndorsed()
	refused(t, errOf(o.AID(o.ctx, "edited")), 409, "aid_damaged")
	equal(t, "the row is as it was found", o.count(`agents WHERE aid = $1`, edited), 1)
	o.lookUp("honest")

	o.sql(`UPDATE agents SET aid = $1 WHERE id = 'edited'`, signed)
	equal(t, "the restored row's life", o.lookUp("edited").ExpiresAt.After(time.Now()), true)
	equal(t, "damaged AIDs", o.key(old.Kid).DamagedAIDs, 1)
}
