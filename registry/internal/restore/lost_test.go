package restore_test

import (
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

func TestRevokingWhatARestoreLost(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t, coretest.AIDLife(coretest.Day))
	revoke := func(kind, target string) (api.Revoked, error) {
		return r.TryRevoke(api.Revoke{Type: kind, Target: target, Reason: "stolen", Lost: true})
	}
	revokeAgent := func(id string) api.Revoked {
		revoked, err := revoke(api.RevokeAgent, id)
		r.OK(err)
		return revoked
	}
	user, kept := r.NewUser("user@example.com"), r.NewAgent("kept")
	byID, byKey, paused, spared := r.NewAgent("Lost-1"), r.NewAgent("lost-2"), r.NewAgent("lost-3"), r.NewAgent("lost-4")
	r.Pause(paused.ID)
	r.SQL(`UPDATE head SET lost_horizon = now() + '1h'`) // as a database whose clock is ahead begins
	r.Refused(coretest.Err(revoke(api.RevokeAgent, "nobody")), registry.NotFound, "agent_not_found")
	r.Refused(coretest.Err(revoke(api.RevokeAgentKey, coretest.NewHolder("").Thumbprint())), registry.NotFound, "key_not_found")
	list, err := r.RevocationList(ctx, registry.FullList)
	r.OK(err)
	r.Stop()
	r.SQL(`SET session_replication_role = replica; DELETE FROM revocations;
		DELETE FROM agent_keys WHERE agent LIKE 'lost-%'; DELETE FROM agents WHERE id LIKE 'lost-%'`)
	r.Done(r.Local().Restore(ctx, registry.Restoration{List: list.Body, KeepCredentials: true}))
	r = r.Sibling()

	r.Is("a lost AID", r.JudgeAID(byID.Record.AID), "valid")
	_, err = r.TryRevoke(api.Revoke{Type: api.RevokeAgent, Target: "lost-1"}) // it may be mistyped
	r.Refused(err, registry.NotFound, "agent_not_found")
	r.Refused(coretest.Err(revoke(api.RevokeToken, "nonce")), registry.Invalid, "invalid_request", "lost goes with")
	first := revokeAgent("lost-1")
	r.Is("a repeat", revokeAgent("LOST-1"), first)
	r.Done(revoke(api.RevokeAgentKey, byKey.Thumbprint()))
	revokeAgent(paused.ID)
	r.Is("the reason of one that was suspended", r.Listed(aip.RevokedAgents, paused.ID), "stolen")
	r.Done(revoke(api.RevokeAgentKey, kept.Thumbprint()))
	r.Is("a known agent whose key is revoked", r.Record(kept.ID).Status, api.AgentSuspended)
	r.Refused(coretest.Err(revoke(api.RevokeAgent, "not/an/id")), registry.NotFound, "agent_not_found")
	for _, target := range []string{"lost-4", strings.Repeat("B", 43), user.Thumbprint(), r.List(registry.FullList).KeyID} {
		r.Refused(coretest.Err(revoke(api.RevokeAgentKey, target)), registry.NotFound, "key_not_found")
	}

	r.Pass(coretest.Day - time.Hour)
	r.Is("by id", r.JudgeAID(byID.Record.AID), aip.AgentRevoked)
	r.Is("by key", r.JudgeAID(byKey.Record.AID), aip.KeyRevoked)
	r.Is("left alone", r.JudgeAID(spared.Record.AID), "valid")
	var early bool
	r.OK(r.DB().QueryRow(ctx, `SELECT EXISTS (SELECT FROM revocations, head WHERE needed_until < lost_horizon)`).Scan(&early))
	r.Is("an entry is due to leave early", early, false)

	r.Pass(2 * time.Hour)
	r.Is("the id's entry", r.Listed(aip.RevokedAgents, "lost-1"), "")
	r.Is("the key's entry", r.Listed(aip.RevokedAgentKeys, byKey.Thumbprint()), "")
	r.Refused(coretest.Err(revoke(api.RevokeAgent, spared.ID)), registry.NotFound, "agent_not_found")
	r.Refused(coretest.Err(revoke(api.RevokeAgentKey, spared.Thumbprint())), registry.NotFound, "key_not_found")
	r.Is("a late repeat", revokeAgent("lost-1").RevokedAt, first.RevokedAt)
	r.Refused(r.TryRegister(r.Admin, coretest.NewHolder(byID.ID).Registration()), registry.Conflict, "agent_id_taken")
	r.Refused(r.TryRegister(r.Admin, byKey.Registration()), registry.Conflict, "key_taken")
}

func TestWhatARestoreLostCanBeEnded(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, coretest.AIDLife(coretest.Day))
	robbed, paused := r.NewAgent("robbed"), r.NewAgent("paused")
	r.Pause(paused.ID)
	dump := r.BackUp()
	r.Pass(12 * time.Hour)
	again := r.NewAgent("again", "*")
	renewed := r.Got(r.RenewAs(again))
	stolen := r.Got(r.RotateAs(robbed, coretest.NewHolder(robbed.ID)))
	r.Resume(paused.ID)
	longer := r.Got(r.RenewAs(paused))
	r = r.Restored(dump)

	r.Run("by a correction, after registering again", func(r *coretest.Replica) {
		r.Is("registering", coretest.Creation(r.Register(t.Context(), r.Admin, again.Registration("*"))), "created")
		r.Done(r.Correct(t.Context(), r.Admin, again.ID, api.Correction{Capabilities: &[]string{"read"}}))
		r.Is("the lost AID", r.JudgeAID(renewed.AID), "aid_superseded")
	})
	r.Run("by replacing a revoked key", func(r *coretest.Replica) {
		r.End(api.RevokeAgentKey, robbed.Thumbprint())
		clean := r.Got(r.SetKey(coretest.NewHolder(robbed.ID), nil))
		r.Is("the lost key's AID, and the new one", []string{r.JudgeAID(stolen.AID), r.JudgeAID(clean.AID)}, "[aid_superseded valid]")
	})
	r.Run("by the backup's suspension", func(r *coretest.Replica) {
		r.End(api.RevokeToken, harness.Target(api.RevokeToken))
		r.Pass(18 * time.Hour)
		r.Is("tokens on the pruned list", len(r.List(registry.FullList).Tokens), 0)
		r.Is("the lost AID", r.JudgeAID(longer.AID), "agent_revoked")
	})
}
