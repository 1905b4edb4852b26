package keys_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

const liveHandles = `SELECT handle FROM signing_keys WHERE signer = 'pkcs11' AND status NOT IN ('retired', 'revoked') ORDER BY handle COLLATE "C"`

// awaitTidy waits until the token holds the keys that are alive, and no other.
func (o *operator) awaitTidy(token hsm.TokenConfig) {
	o.t.Helper()
	becomes(o.t, "loose keys", func() int { return o.count("loose_keys") }, 0)
	equal(o.t, "keys on the token", fmt.Sprint(hsmtest.KeyIDs(o.t, token)), fmt.Sprint(o.column(liveHandles)))
}

func TestClosedHandlesSignAgain(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	a := start(t, withToken(t, token, api.SignerPKCS11))
	for i, o := range []*operator{a, a.sibling(withToken(t, token, api.SignerPKCS11))} {
		id := fmt.Sprint("agent-", i)
		hsmtest.CloseHandles(t, token)
		_, key := o.register(id)
		o.lookUp(id)
		hsmtest.CloseHandles(t, token)
		must(t, errOf(a.As(id, key).Token(o.ctx, client.TokenRequest{Audience: "https://api.example.com"})))
	}
	equal(t, "keys in software", a.count(`signing_keys WHERE signer <> 'pkcs11'`), 0)
}

func TestSignerDown(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11))
	_, key := o.register("agent")
	entry, active := aip.EntryID{List: aip.RevokedAgents, ID: "agent"}, o.active(root)
	equal(t, "listed", o.listed(entry), false)

	restore := hsmtest.Remove(t, token)
	_, _, err := o.tryRegister(o.ctx, "later")
	refused(t, err, 503, "signer_unavailable", "/health")
	refused(t, errOf(o.RenewAgent(o.ctx, "agent")), 503, "signer_unavailable")
	equal(t, "a token is refused", errOf(o.As("agent", key).Token(o.ctx, client.TokenRequest{Audience: "https://api.example.com"})) != nil, true)
	refused(t, o.tryRotate(root), 503, "signer_unavailable", "keys prepare")
	refused(t, errOf(o.PrepareKey(o.ctx, api.PrepareKey{Purpose: root})), 503, "signer_unavailable")
	equal(t, "notes left by failed attempts", o.count("loose_keys"), 0)
	o.awaitHealth(api.Degraded)
	contains(t, o.metrics(), "agentroot_signer_up 0")
	equal(t, "errors are counted", slices.Contains(lines(o.metrics()), `agentroot_signer_errors_total{signer="pkcs11"} 0`), false)
	equal(t, "the JWKS has the root", o.publishes(active.Kid), true)
	o.lookUp("agent")
	equal(t, "listed", o.listed(entry), false) // a list that lacks nothing is still served

	revoked, err := o.Revoke(o.ctx, api.Revoke{Type: api.RevokeAgent, Target: "agent"})
	must(t, err)
	equal(t, "revoked and not published", revoked.Revoked && !revoked.Published, true)
	refused(t, errOf(o.Revocations(o.ctx)), 503, "signer_unavailable")
	refused(t, errOf(o.RevocationsSince(o.ctx, 0)), 503, "signer_unavailable")

	restore()
	o.awaitHealth(api.Healthy)
	equal(t, "listed", o.listed(entry), true)
	o.register("later")
	equal(t, "the root", o.active(root).Kid, active.Kid)
}

func TestSoftwareFollowsAFailedTokenOnlyInAnEmergency(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t)
	o.replica.Stop()
	o = o.sibling(withToken(t, token, api.SignerPKCS11))
	old := o.active(aip.PurposeToken)
	restore := hsmtest.Remove(t, token)
	refused(t, o.tryRotate(root), 503, "signer_unavailable")
	o.replica.Advance(7 * day)
	o.awaitFailureTo("rotate and retire keys")
	equal(t, "the key that is due", o.key(old.Kid).Status, aip.StatusActive)

	o.revoke(o.active(root).Kid)
	equal(t, "the journal owns up", o.count(`journal WHERE subject = $1 AND reason LIKE '%software%'`, o.spare(root).Kid), 1)
	restore()
	o.awaitStatus(old.Kid, aip.StatusDeprecated)
	equal(t, "the spare", o.spare(aip.PurposeToken).Signer, api.SignerPKCS11)
}

func TestTheLogIsNeverAloneInReportingADeadToken(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11))
	restore := hsmtest.Remove(t, token)
	must(t, errOf(o.CreateCredential(o.ctx, api.Grant{Name: "for the log's key to sign", Role: api.RoleReader})))
	o.awaitHealth(api.Degraded)
	equal(t, "the signer", o.replica.Registry.Health().Signer, "unavailable")
	restore()
	o.awaitHealth(api.Healthy)
}

func TestEscapeFromADeadToken(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11))
	o.register("agent")
	old := o.active(root)
	restore := hsmtest.Remove(t, token)
	refused(t, o.tryRevoke(old.Kid, false), 503, "signer_unavailable", "keys prepare")
	for _, purpose := range []aip.Purpose{root, aip.PurposeToken} {
		o.prepare(api.PrepareKey{Purpose: purpose, Signer: api.SignerSoftware})
		o.rotate(purpose)
	}
	o.revoke(old.Kid)
	equal(t, "the AID's key", o.lookUp("agent").RegistryKeyID, o.active(root).Kid)
	o.awaitHealth(api.Degraded) // the log's key is still on the token
	without := o.sibling(func(o *registrytest.Options) { o.Registry.Token, o.Registry.Signer = nil, "" })
	without.register("later")
	without.awaitHealth(api.Degraded)
	restore()
	o.awaitTidy(token)
}

func TestSpareThatCannotSignIsNotActivated(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11))
	active := o.active(root)
	handle := o.column(`SELECT handle FROM signing_keys WHERE purpose = 'root' AND status = 'pending'`)[0]
	must(t, o.replica.Options.Registry.Token.Destroy(o.ctx, handle))
	refused(t, o.tryRotate(root), 503, "signer_unavailable", "test signature", "keys prepare")
	refused(t, o.tryRevoke(active.Kid, false), 503, "signer_unavailable", "nothing changed")
	equal(t, "the root", o.active(root).Kid, active.Kid)
	o.awaitHealth(api.Degraded)
	o.prepare(api.PrepareKey{Purpose: root})
	o.rotate(root)
	o.awaitHealth(api.Healthy)
}

func TestReplicaThatCannotSignLeavesTheWorkToAnother(t *testing.T) {
	t.Parallel()
	broken := start(t)
	able := broken.sibling(withToken(t, hsmtest.Token(t), ""))
	old := able.active(root)
	able.register("agent")
	able.prepare(api.PrepareKey{Purpose: root, Signer: api.SignerPKCS11})
	release := able.holdResigning()
	able.revoke(old.Kid)
	able.replica.Stop()
	release()
	broken.awaitFailureTo("sign AIDs again")
	refused(t, errOf(broken.AID(broken.ctx, "agent")), 503, "signer_unavailable") // and not the dead signature
	able = able.sibling()
	becomes(t, "AIDs on the revoked key", func() int { return able.count(onKey, old.Kid) }, 0)
}

func TestNoFailureLeavesAnOrphan(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11), func(o *registrytest.Options) { o.Registry.RootAlgorithm = aip.P256 })
	revoke := func() error { return o.tryRevoke(o.active(root).Kid, true) } // makes two keys, and ends two
	for _, step := range []struct {
		name, event string
		commits     bool
	}{
		{"the note", "BEFORE INSERT ON loose_keys FOR EACH ROW", false},
		{"the commit", "BEFORE UPDATE ON head FOR EACH ROW WHEN (OLD.keys_version <> NEW.keys_version)", false},
		{"the destruction", "BEFORE UPDATE ON loose_keys FOR EACH ROW WHEN (OLD.doomed)", true},
		{"dropping the note", "BEFORE DELETE ON loose_keys FOR EACH ROW WHEN (OLD.doomed)", true},
	} {
		undo := o.inject("fault", step.event, fail)
		equal(t, "success despite a fault in "+step.name, revoke() == nil, step.commits)
		undo()
		o.prepare(api.PrepareKey{Purpose: root}) // tidies without the wait for the background
		o.awaitTidy(token)
	}

	// The maker is taken for dead, and its note dropped, just before its key appears.
	o.sql(`CREATE SEQUENCE notes`)
	undo := o.inject("slow", "AFTER INSERT ON loose_keys FOR EACH ROW", `IF nextval('notes') = 1 THEN DELETE FROM loose_keys; END IF`)
	o.rotate(root)
	undo()
	o.awaitTidy(token)

	// No note can doom a key that is alive.
	o.sql(`INSERT INTO loose_keys SELECT handle, true FROM signing_keys WHERE status = 'active'`)
	must(t, errOf(o.RetireKey(o.ctx, o.only(func(k api.Key) bool { return k.Status == aip.StatusDeprecated }).Kid, api.RetireKey{Force: true})))
	o.sql(`DELETE FROM loose_keys WHERE handle IN (SELECT handle FROM signing_keys WHERE status = 'active')`)
	o.awaitTidy(token)
}
