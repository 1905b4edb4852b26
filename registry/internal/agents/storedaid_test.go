package agents_test

import (
	"bytes"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

// editedToAdmin returns the AID of an agent that may read, with a capability that nobody signed.
func editedToAdmin(h coretest.Holder) []byte {
	return bytes.Replace(h.Record.AID, []byte(`"read"`), []byte(`"admin"`), 1)
}

func TestEditedRowGetsNoToken(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	agent := r.NewAgent("edited", "read")
	r.Token(agent) // so that the honest row is remembered as checked
	r.SQL(`UPDATE agents SET aid = $1`, editedToAdmin(agent))
	r.Refused(coretest.Err(r.AskToken(agent)), registry.Unauthenticated, "invalid_client", "fails its signature check")
}

func TestAKeyPlantedInARememberedRowGetsNoToken(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	agent, thief := r.NewAgent("robbed", "read"), coretest.NewHolder("robbed")
	r.Token(agent)
	r.SQL(`UPDATE agents SET keys = replace(keys, $1, $2)`, agent.Public.JWK().X, thief.Public.JWK().X)
	r.Refused(coretest.Err(r.AskToken(thief)), registry.Unauthenticated, "invalid_client", "fails its signature check")
	r.Refused(coretest.Err(r.AskToken(agent)), registry.Unauthenticated, "invalid_assertion")
}

func TestSupersededAIDPutBackIsNotRenewed(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	agent := r.NewAgent("narrowed", "read")
	narrow := api.Correction{Capabilities: &[]string{}}
	r.Done(r.Correct(t.Context(), r.Admin, agent.ID, narrow))
	r.SQL(`UPDATE agents SET aid = $1`, []byte(agent.Record.AID))
	r.Refused(coretest.Err(r.RenewAs(agent)), registry.Conflict, "aid_superseded")
	r.Done(r.Correct(t.Context(), r.Admin, agent.ID, narrow))
	r.Done(r.RenewAs(agent))
	r.Is("capabilities", len(r.VerifiedAID(agent.ID).Capabilities), 0)
}

func TestEditedRowIsReportedAndLeftUnsigned(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db, old := r.DB(), r.Active(aip.PurposeRoot)
	edited, honest := r.NewAgent("edited", "read"), r.NewAgent("honest", "read")
	r.NewAgent("swapped", "read")
	plant := func(id string, aid []byte) { db.SQL(`UPDATE agents SET aid = $1 WHERE id = $2`, aid, id) }
	plant("edited", editedToAdmin(edited))
	plant("swapped", honest.Record.AID)
	notEndorsed := func() {
		t.Helper()
		rename := api.Correction{Name: new("name")}
		for _, id := range []string{"edited", "swapped"} {
			r.Refused(coretest.Err(r.Renew(t.Context(), r.Admin, id)), registry.Conflict, "aid_damaged", id)
			r.Refused(coretest.Err(r.Correct(t.Context(), r.Admin, id, rename)), registry.Conflict, "aid_damaged")
		}
	}
	notEndorsed()
	r.OK(r.Compromise(old.Kid))
	r.Pass(0)
	r.Is("AIDs to sign", r.SigningKey(old.Kid).AIDsToSign, 0)
	r.Is("damaged AIDs", r.SigningKey(old.Kid).DamagedAIDs, 2)
	r.Is("reports", db.Count(`journal WHERE type = 'agent.damaged'`), 2)
	r.Until("the metric to count both", func() bool { return r.Sample("aids_damaged") == 2 })
	notEndorsed()
	r.Refused(coretest.Err(r.AID(t.Context(), "edited")), registry.Conflict, "aid_damaged")
	r.Is("the row is as it was found", db.Count(`agents WHERE aid = $1`, editedToAdmin(edited)), 1)
	r.VerifiedAID("honest")

	plant("edited", edited.Record.AID)
	r.Is("the restored row's life", r.VerifiedAID("edited").ExpiresAt.After(r.Now()), true)
	r.Is("damaged AIDs", r.SigningKey(old.Kid).DamagedAIDs, 1)
}
