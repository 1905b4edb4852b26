package web_test

import (
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/registrytest"
)

func (s site) restore(list []byte) error {
	db, err := store.Open(s.t.Context(), s.Options.DatabaseURL)
	s.ok(err)
	defer db.Close()
	authority, err := registry.Attach(s.t.Context(), db, s.Options.Registry)
	s.ok(err)
	defer authority.Close()
	_, err = authority.Restore(s.t.Context(), registry.Restoration{List: list, KeepCredentials: true})
	return err
}

func TestRevokingWhatARestoreLost(t *testing.T) {
	t.Parallel()
	const life = 24 * time.Hour
	s := newSite(t, func(o *registrytest.Options) { o.Registry.AIDTTL = life })
	revoke := func(kind, target string) siteReply {
		return s.admin("POST /v1/revoke", api.Revoke{Type: kind, Target: target, Reason: "stolen", Lost: true})
	}
	user := newHolder("user@example.com")
	s.admin("POST /v1/users", map[string]string{"id": user.id, "public_key": user.public.PEM()}).want(201)
	kept, byID, byKey, paused, spared := s.register("kept"), s.register("Lost-1"), s.register("lost-2"), s.register("lost-3"), s.register("lost-4")
	s.admin("POST /v1/agents/lost-3/suspend", nil).want(200)
	s.sql(`UPDATE head SET lost_horizon = now() + '1h'`) // as a database whose clock is ahead begins
	revoke(api.RevokeAgent, "nobody").want(404)
	revoke(api.RevokeAgentKey, newHolder("").public.Thumbprint()).want(404)
	list := s.admin("GET /v1/revocations", nil).want(200).body
	s.Stop()
	s.sql(`SET session_replication_role = replica; DELETE FROM revocations;
		DELETE FROM agent_keys WHERE agent LIKE 'lost-%'; DELETE FROM agents WHERE id LIKE 'lost-%'`)
	s.ok(s.restore(list))
	s = s.sibling()

	s.is("a lost AID", s.judgeAID(byID.record.AID), "valid")
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeAgent, Target: "lost-1"}).want(404) // it may be mistyped
	revoke(api.RevokeToken, "nonce").want(400, "lost goes with")
	first := bodyOf[api.Revoked](revoke(api.RevokeAgent, "lost-1").want(200))
	s.is("a repeat", bodyOf[api.Revoked](revoke(api.RevokeAgent, "LOST-1")), first)
	revoke(api.RevokeAgentKey, byKey.public.Thumbprint()).want(200)
	revoke(api.RevokeAgent, paused.id).want(200)
	s.is("the reason of one that was suspended", s.listed(aip.RevokedAgents, paused.id), "stolen")
	revoke(api.RevokeAgentKey, kept.public.Thumbprint()).want(200)
	s.is("a known agent whose key is revoked", s.record(kept.id).Status, api.AgentSuspended)
	revoke(api.RevokeAgent, "not/an/id").want(404)
	for _, target := range []string{"lost-4", strings.Repeat("B", 43), user.public.Thumbprint(), s.list("").KeyID} {
		revoke(api.RevokeAgentKey, target).want(404)
	}

	s.advance(life - time.Hour)
	s.is("by id", s.judgeAID(byID.record.AID), aip.AgentRevoked)
	s.is("by key", s.judgeAID(byKey.record.AID), aip.KeyRevoked)
	s.is("left alone", s.judgeAID(spared.record.AID), "valid")
	var early bool
	s.ok(s.database().QueryRow(t.Context(), `SELECT EXISTS (SELECT FROM revocations, head WHERE needed_until < lost_horizon)`).Scan(&early))
	s.is("an entry is due to leave early", early, false)

	s.advance(2 * time.Hour)
	s.until("the entries leave the list", func() bool {
		return s.listed(aip.RevokedAgents, "lost-1")+s.listed(aip.RevokedAgentKeys, byKey.public.Thumbprint()) == ""
	})
	revoke(api.RevokeAgent, spared.id).want(404)
	revoke(api.RevokeAgentKey, spared.public.Thumbprint()).want(404)
	s.is("a late repeat", bodyOf[api.Revoked](revoke(api.RevokeAgent, "lost-1")).RevokedAt, first.RevokedAt)
	s.admin("POST /v1/agents", newHolder(byID.id).registration()).want(409, "agent_id_taken")
	s.admin("POST /v1/agents", byKey.registration()).want(409, "key_taken")
}
