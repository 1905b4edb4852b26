//go:build cgo

package signing_test

import (
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// awaitTidy waits until the token holds the keys that are alive, and no other.
func awaitTidy(r *coretest.Replica, token hsm.TokenConfig) {
	r.T.Helper()
	db := r.DB()
	r.ChoresUntil("no loose key", func() bool { return db.Count("loose_keys") == 0 })
	r.Is("keys on the token", hsmtest.KeyIDs(r.T, token), db.LiveHandles())
}

func TestNoFailureLeavesAnOrphan(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	r := coretest.New(t, coretest.WithToken(t, token, api.SignerPKCS11), func(o *coretest.Options) { o.RootAlgorithm = aip.P256 })
	db := r.DB()
	for _, step := range []struct {
		name, event string
		commits     bool
	}{
		{"the note", "BEFORE INSERT ON loose_keys FOR EACH ROW", false},
		{"the commit", "BEFORE UPDATE ON head FOR EACH ROW WHEN (OLD.keys_version <> NEW.keys_version)", false},
		{"the destruction", "BEFORE UPDATE ON loose_keys FOR EACH ROW WHEN (OLD.doomed)", true},
		{"dropping the note", "BEFORE DELETE ON loose_keys FOR EACH ROW WHEN (OLD.doomed)", true},
	} {
		undo := db.Inject("fault", step.event, coretest.RaiseFault)
		err := revokeFresh(r, r.Active(root).Kid) // makes two keys, and ends two
		r.Is("success despite a fault in "+step.name, err == nil, step.commits)
		undo()
		r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root}))
		awaitTidy(r, token)
	}

	// The maker is taken for dead, and its note dropped, just before its key appears.
	db.SQL(`CREATE SEQUENCE notes`)
	undo := db.Inject("slow", "AFTER INSERT ON loose_keys FOR EACH ROW", `IF nextval('notes') = 1 THEN DELETE FROM loose_keys; END IF`)
	r.OK(r.ForceRotation(root))
	undo()
	awaitTidy(r, token)

	// No note can doom a key that is alive.
	db.SQL(`INSERT INTO loose_keys SELECT handle, true FROM signing_keys WHERE status = 'active'`)
	r.OK(retire(r, r.KeyThatIs(aip.StatusDeprecated, root).Kid, api.RetireKey{Force: true}))
	db.SQL(`DELETE FROM loose_keys WHERE handle IN (SELECT handle FROM signing_keys WHERE status = 'active')`)
	awaitTidy(r, token)
}
