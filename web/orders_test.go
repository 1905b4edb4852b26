package web_test

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/pgtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

// Orders of ordinary operations after which a revocation must still hold.

func (s site) setKey(h holder, members ...string) siteReply {
	members = append(members, `"new_public_key":`+string(h.pem()))
	return s.admin("POST /v1/agents/"+h.id+"/rotate-key", "{"+strings.Join(members, ",")+"}")
}

func (s site) directory(id string) string {
	return string(s.do("GET /v1/agents/"+id+"/jwks.json", "", nil).want(200).body)
}

func (s site) backUp() (dump string) {
	dump = filepath.Join(s.t.TempDir(), "dump")
	s.ok(private.Dump(s.t.Context(), s.Options.DatabaseURL, dump))
	return dump
}

// restored saves the list, loses the database, and returns a replica on the restored dump.
func (s site) restored(dump string) site {
	list := s.admin("GET /v1/revocations", nil).want(200).body
	s.Stop()
	s.Options.DatabaseURL = pgtest.URL(s.t)
	s.ok(private.Load(s.t.Context(), s.Options.DatabaseURL, dump))
	s.ok(s.restore(list))
	return s.sibling()
}

func aidLife(d time.Duration) func(*registrytest.Options) {
	return func(o *registrytest.Options) { o.Registry.AIDTTL = d }
}

func TestEndingAgentsKeys(t *testing.T) {
	t.Parallel()
	s := newSite(t)

	s.run("revoking a key ends the one before", func(s site) {
		first, second, third := s.register("chain"), newHolder("chain"), newHolder("chain")
		token := s.token(first)
		s.rotate(first, second).want(200)
		s.revoke("agent_key", second.public.Thumbprint())
		s.setKey(third).want(200, `"status":"active","aid"`)
		s.is("verdicts", []string{s.judgeAID(first.record.AID), s.judgeToken(token), s.judgeToken(s.token(third))}, "[key_revoked key_revoked valid]")
		s.is("the first key is in the directory", strings.Contains(s.directory("chain"), first.public.Thumbprint()), false)
	})
	s.run("a suspended agent's old key does not come back", func(s site) {
		old, next := s.register("paused"), newHolder("paused")
		s.admin("POST /v1/agents/paused/suspend", nil).want(200)
		s.setKey(next).want(200)
		s.admin("POST /v1/agents/paused/reinstate", nil).want(200)
		s.is("the old AID", s.judgeAID(old.record.AID), "key_revoked")
		s.revoke("agent_key", old.public.Thumbprint())
		s.askToken(next).want(200)
	})
	s.run("end_old_key", func(s site) {
		first, second, third := s.register("asked"), newHolder("asked"), newHolder("asked")
		s.setKey(second).want(200)
		s.is("by default", s.judgeAID(first.record.AID), "valid")
		record := bodyOf[api.Agent](s.setKey(second, `"end_old_key":true`))
		s.is("in a repeat", []string{s.judgeAID(first.record.AID), s.judgeAID(record.AID)}, "[key_revoked valid]")

		const route = "/v1/agents/asked/rotate-key"
		body := fmt.Sprintf(`{"new_public_key":%s,"proof":%q,"end_old_key":true}`, third.pem(), s.assertion(third, route, ""))
		s.do("POST "+route, s.assertion(second, route, third.public.Thumbprint()), body).want(403, "is for admins")

		s.admin("POST /v1/agents/asked/suspend", nil).want(200)
		s.setKey(third, `"end_old_key":false`).want(200)
		s.admin("POST /v1/agents/asked/reinstate", nil).want(200)
		s.is("declined", s.judgeAID(record.AID), "valid")
	})
}

func TestRevokingARotatedKeyAfterARestore(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	first, second := s.register("agent"), newHolder("agent")
	s.rotate(first, second).want(200)
	dump := s.backUp()
	s.advance(time.Hour)
	s.until("the old key is listed", func() bool { return s.listed(aip.RevokedAgentKeys, first.public.Thumbprint()) != "" })
	s = s.restored(dump)
	s.askToken(second).want(200)
	s.revoke("agent_key", first.public.Thumbprint())
	s.askToken(second).want(401, "suspended")
	s.admin("GET /v1/audit?type=agent.key_revoked", nil).want(200, `"subject":"agent"`)
}

func TestWhatARestoreLostCanBeEnded(t *testing.T) {
	t.Parallel()
	s := newSite(t, aidLife(24*time.Hour))
	robbed, thief, paused := s.register("robbed"), newHolder("robbed"), s.register("paused")
	s.admin("POST /v1/agents/paused/suspend", nil).want(200)
	dump := s.backUp()
	s.advance(12 * time.Hour)
	again := s.register("again", "*")
	renewed, stolen := bodyOf[api.Agent](s.renew(again)), bodyOf[api.Agent](s.rotate(robbed, thief))
	s.admin("POST /v1/agents/paused/reinstate", nil).want(200)
	longer := bodyOf[api.Agent](s.renew(paused))
	s = s.restored(dump)

	s.run("by a correction, after registering again", func(s site) {
		s.admin("POST /v1/agents", again.registration("*")).want(201)
		s.admin("PATCH /v1/agents/again", `{"capabilities":["read"]}`).want(200)
		s.is("the lost AID", s.judgeAID(renewed.AID), "aid_superseded")
	})
	s.run("by replacing a revoked key", func(s site) {
		s.revoke("agent_key", robbed.public.Thumbprint())
		clean := bodyOf[api.Agent](s.setKey(newHolder("robbed")))
		s.is("the lost key's AID, and the new one", []string{s.judgeAID(stolen.AID), s.judgeAID(clean.AID)}, "[aid_superseded valid]")
	})
	s.run("by the backup's suspension", func(s site) {
		s.revoke("token", nonce())
		s.advance(18 * time.Hour)
		s.until("the list is pruned", func() bool { return len(s.list("").Tokens) == 0 })
		s.is("the lost AID", s.judgeAID(longer.AID), "agent_revoked")
	})
}

func TestARestoreDoesNotVouchForExpiredAgents(t *testing.T) {
	t.Parallel()
	s := newSite(t, aidLife(time.Hour))
	s.register("revoked")
	s.register("idle")
	keyless := s.register("keyless")
	s.revoke("agent_key", keyless.public.Thumbprint())
	s.advance(50 * time.Minute)
	live := s.register("live")
	dump := s.backUp()
	s.revoke("agent", "revoked")
	s.advance(15 * time.Minute)
	s.until("the entries leave", func() bool { return s.stats().Revocations == 0 })
	s = s.restored(dump)

	s.admin("POST /v1/agents/revoked/renew", nil).want(409, "agent_unvouched")
	s.setKey(newHolder("revoked")).want(409, "agent_unvouched")
	s.admin("PATCH /v1/agents/revoked", `{"name":"n"}`).want(409, "agent_unvouched")
	s.renew(live).want(200)
	unvouched := func() (ids []string) {
		for _, a := range bodyOf[api.AgentList](s.admin("GET /v1/agents?unvouched=true", nil)).Agents {
			ids = append(ids, a.AgentID)
		}
		return ids
	}
	s.is("named", unvouched(), "[idle keyless revoked]")
	s.admin("GET /v1/agents/idle", nil).want(200, `"unvouched":true`)

	s.revoke("agent", "revoked")
	s.admin("POST /v1/agents/idle/reinstate", nil).want(200)
	s.admin("POST /v1/agents/idle/renew", nil).want(200, `"status":"active","aid"`)
	s.admin("POST /v1/agents/keyless/reinstate", nil).want(200, `"status":"suspended"`)
	s.setKey(newHolder("keyless")).want(200, `"status":"active","aid"`)
	s.is("left", unvouched(), "[]")
	s.admin("GET /v1/audit?type=agent.vouched", nil).want(200, `"idle"`, `"keyless"`)
}

func TestAClockThatWasAhead(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	s := newSite(t)
	revoked, agent, paused := s.register("revoked"), s.register("agent"), s.register("paused")
	token := s.token(agent)
	s.revoke("agent", revoked.id)
	s.revoke("token", s.claimsOf(token).Nonce)
	s.admin("POST /v1/agents/paused/suspend", nil).want(200)
	s.admin("POST /v1/agents/paused/reinstate", nil).want(200)

	s.advance(year + time.Hour)
	s.until("the list is pruned", func() bool { return len(s.list("").Agents) == 0 })
	s.until("the keys rotate", func() bool { return len(bodyOf[api.KeyList](s.admin("GET /v1/keys", nil)).Keys) == 6 })
	ahead := s.list("")
	s.Advance(-year - time.Hour)

	list := s.list("")
	s.is("dated in the future", list.IssuedAt.After(s.Now()) || list.LastUpdated.After(s.Now()), false)
	s.is("a verifier takes it", list.Version > ahead.Version, true)
	s.is("verdicts", []string{s.judgeAID(revoked.record.AID), s.judgeToken(token), s.judgeAID(paused.record.AID)}, "[agent_revoked token_revoked valid]")
	s.do("GET /health", "", nil).want(200, "degraded", "clock")
	if s.t.Failed() {
		return
	}
	s.until("the keys have new dates", func() bool {
		return strings.Count(string(s.admin("GET /v1/audit?type=key.redated", nil).body), "key.redated") == 6
	})
	s.advance(6 * time.Minute)
	for _, purpose := range []aip.Purpose{aip.PurposeRoot, aip.PurposeToken} {
		s.admin("POST /v1/keys/rotate", api.RotateKey{Purpose: purpose}).want(200)
	}
	s.advance(10 * time.Minute)
	s.do("GET /health", "", nil).want(200, "healthy")
}

func TestRevocationTargets(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	count := func(s site, req api.Revoke) int64 {
		req.Type = "agents"
		return bodyOf[api.Revoked](s.admin("POST /v1/revoke", req)).Count
	}
	credential := func(s site, name, operator string) api.Credential {
		return bodyOf[api.Credential](s.admin("POST /v1/credentials", api.Grant{Name: name, Role: api.RoleRegistrar, Operator: operator}))
	}

	s.run("a nonce and a session id are not mixed up", func(s site) {
		token := s.token(s.register("holder"))
		claims, before := s.claimsOf(token), s.stats()
		for req, want := range map[api.Revoke]string{
			{Type: "session", Target: claims.Nonce}:    "is a token's nonce",
			{Type: "session", SessionID: claims.Nonce}: "is a token's nonce",
			{Type: "token", Target: claims.SessionID}:  "is a session's id",
			{Type: "token", Target: claims.Nonce[1:]}:  "64 hex digits",
			{Type: "session", Target: token}:           "UUID",
			{Type: "token", Target: "token.jwt"}:       "64 hex digits",
			{Type: "session", Target: claims.AgentID}:  "UUID",
		} {
			s.admin("POST /v1/revoke", req).want(400, want)
		}
		s.is("changes", s.stats(), before)
	})
	s.run("a credential's name stands for it", func(s site) {
		ci := credential(s, "ci", "")
		s.do("POST /v1/agents", ci.Secret, newHolder("job").registration()).want(201)
		s.admin("GET /v1/agents?registered_by=ci", nil).want(200, `"agent_id":"job"`)
		s.admin("GET /v1/audit?actor=ci", nil).want(200, `"subject":"job"`)
		s.admin("GET /v1/audit?actor=registry", nil).want(200, "registry.created")
		s.is("revoked", count(s, api.Revoke{RegisteredBy: "ci"}), 1)
		s.admin("POST /v1/revoke", api.Revoke{Type: "agents", RegisteredBy: "cj"}).want(404, "credential_not_found")
		s.admin("GET /v1/agents?registered_by=cj", nil).want(404, "credential_not_found")
		s.admin("GET /v1/audit?actor=cj", nil).want(404, "credential_not_found")
		s.admin("DELETE /v1/credentials/ci", nil).want(200, ci.ID)

		twin := credential(s, "ci", "")
		s.admin("POST /v1/revoke", api.Revoke{Type: "agents", RegisteredBy: "ci"}).want(409, ci.ID, twin.ID)
		credential(s, twin.ID, "") // an id goes before a name
		s.admin("DELETE /v1/credentials/"+twin.ID, nil).want(200, `"name":"ci"`)
	})
	s.run("an operator's agents include its credentials'", func(s site) {
		s.do("POST /v1/agents", credential(s, "acme", "Acme").Secret, newHolder("unlabelled").registration()).want(201)
		labelled := newHolder("labelled").registration()
		labelled.Operator = "Acme"
		s.admin("POST /v1/agents", labelled).want(201)
		s.do("POST /v1/agents", credential(s, "other", "Other").Secret, newHolder("other").registration()).want(201)
		s.is("revoked", count(s, api.Revoke{Operator: "Acme"}), 2)
		s.is("status", []api.AgentStatus{s.record("unlabelled").Status, s.record("other").Status}, "[revoked active]")
	})
	s.run("a credential is no agent's id", func(s site) {
		secret := s.grant(api.Grant{}).Secret
		for _, id := range []string{secret, "bot:" + strings.ToLower(secret)} {
			s.admin("POST /v1/agents", newHolder(id).registration()).want(400, "agent_id holds a credential")
		}
		s.admin("POST /v1/credentials", api.Grant{Name: "n", Role: api.RoleRegistrar, AgentPrefix: secret}).want(400, "agent_prefix holds a credential")
		s.admin("POST /v1/revoke", api.Revoke{Type: "agent", Target: secret}).want(400, "holds a credential")
	})
	s.run("an agent that has one as its id can be ended, and so is the credential", func(s site) {
		for i, end := range []func(id string){
			func(id string) { s.revoke("agent", id) },
			func(id string) { s.admin("POST /v1/agents/"+id+"/suspend", nil).want(200) },
		} {
			secret := s.grant(api.Grant{}).Secret
			s.register(fmt.Sprint("legacy-", i))
			s.sql(fmt.Sprintf(`UPDATE agents SET id = lower('%s'), agent_id = '%[1]s' WHERE id = 'legacy-%d'`, secret, i))
			end(secret)
			s.is("listed", s.listed(aip.RevokedAgents, secret) != "", true)
			s.do("GET /v1/stats", secret, nil).want(401, "revoked")
		}
	})
}

func TestAnEntryOutlastsTheSkew(t *testing.T) {
	t.Parallel()
	now := time.Now()
	s := newSite(t, func(o *registrytest.Options) {
		o.Registry.TokenTTL = 5 * time.Second
		o.Registry.Now = func() time.Time { return now }
	})
	token := s.claimsOf(s.token(s.register("agent")))
	s.revoke("token", token.Nonce)
	var leaves time.Time
	s.ok(s.database().QueryRow(t.Context(), `SELECT needed_until FROM revocations`).Scan(&leaves))
	s.is("it stays for a replica 30 s ahead and a verifier 30 s behind", leaves.Sub(token.ExpiresAt) >= time.Minute, true)
}

func TestCorrectionsDoNotConflict(t *testing.T) {
	t.Parallel()
	s := newSite(t)

	s.run("with a renewal or a token request", func(s site) {
		h, replicas := s.register("raced"), []site{s, s.sibling()}
		for range 25 {
			outcomes := s.race(4, func(i int) any {
				switch replica := replicas[i%2]; i {
				case 0:
					return replica.admin("PATCH /v1/agents/raced", `{"name":"n"}`).status
				case 1:
					return replica.admin("POST /v1/agents/raced/renew", nil).status
				case 2:
					return replica.renew(h).status
				}
				return s.askToken(h).status
			})
			s.is("statuses", outcomes, "map[200:4]")
		}
	})
	s.run("with an expiry that an older AID outlasts", func(s site) {
		h := s.register("shortened", "*")
		s.sibling(aidLife(time.Hour)).renew(h).want(200)
		s.advance(2 * time.Hour)
		s.admin("PATCH /v1/agents/shortened", `{"capabilities":["read"]}`).want(200, `"status":"expired"`)
		s.is("the older AID", s.judgeAID(h.record.AID), "aid_superseded")
	})
}

// withOldKeys gives an agent a history of n retired keys before its own, in the row, as the first release kept them.
func (s site) withOldKeys(h holder, n int) (old []holder) {
	var history []api.AgentKey
	for range n {
		old = append(old, newHolder(h.id))
		key := old[len(old)-1].public
		history = append(history, api.AgentKey{Thumbprint: key.Thumbprint(), PublicKey: key.JWK(), Status: aip.StatusRetired, ValidFrom: h.record.KeyHistory[0].ValidFrom})
	}
	keys, err := json.Marshal(append(history, h.record.KeyHistory...))
	s.ok(err)
	_, err = s.database().Exec(s.t.Context(), `WITH claims AS (INSERT INTO agent_keys
			SELECT k ->> 'thumbprint', $1, true FROM json_array_elements($2::text::json) k ON CONFLICT DO NOTHING)
		UPDATE agents SET keys = $2 WHERE id = $1`, h.id, string(keys))
	s.ok(err)
	return old
}

func TestALongKeyHistory(t *testing.T) {
	t.Parallel()
	const n = 8760
	s := newSite(t)
	h, next := s.register("hourly"), newHolder("hourly")
	old := s.withOldKeys(h, n)
	s.rotate(h, next).want(200)

	var size int
	s.ok(s.database().QueryRow(t.Context(), `SELECT octet_length(keys) FROM agents`).Scan(&size))
	if size > 1000 {
		t.Fatalf("each token request reads %d bytes of keys", size)
	}
	s.admin("GET /v1/agents/hourly", nil).want(200, fmt.Sprint(`"older_keys":`, n+2-32))
	s.admin("GET /v1/agents", nil).want(200, old[n-30].public.Thumbprint())
	s.is("keys in the record", len(s.record(h.id).KeyHistory), 32)
	s.do("GET /v1/agent-keys/"+old[0].public.Thumbprint(), "", nil).want(200, `"thumbprint":"`+old[0].public.Thumbprint())

	history := func() (keys []api.AgentKey) {
		for cursor := ""; ; {
			page := bodyOf[struct {
				Keys []api.AgentKey
				Next string `json:"next_cursor"`
			}](s.admin("GET /v1/agents/hourly/keys?limit=973&cursor="+cursor, nil))
			keys = append(keys, page.Keys...)
			if cursor = page.Next; cursor == "" {
				return keys
			}
		}
	}
	all := slices.Concat(old, []holder{h, next})
	keys := history()
	s.is("keys in the history", len(keys), len(all))
	for i, key := range keys {
		s.is("a key's place", key.Thumbprint, all[i].public.Thumbprint())
	}
	s.admin("GET /v1/agents/hourly/keys?cursor=9223372036854775807", nil).want(200, `"keys":[]`)

	s.revoke("agent_key", old[100].public.Thumbprint())
	s.askToken(next).want(401, "suspended")
	s.is("entries: the one named, and the two that verified", len(s.list("").AgentKeys), 3)
	for i, key := range history() {
		s.is("revoked", key.Status == aip.StatusRevoked, i >= 100)
	}
	clean := newHolder(h.id)
	s.setKey(clean).want(200)
	s.revoke("agent_key", old[0].public.Thumbprint()) // it stops at the first that is revoked
	s.askToken(clean).want(200)
}

func TestAnAgentCannotLoop(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	successes := func(ask func() siteReply, code string) (n int) {
		for ; n < 100; n++ {
			if reply := ask(); reply.status != 200 {
				reply.want(409, code, "retry_at")
				break
			}
		}
		return n
	}
	h := s.register("restless")
	renew := func() siteReply { return s.renew(h) }
	rotate := func() siteReply {
		next := newHolder(h.id)
		reply := s.rotate(h, next)
		if reply.status == 200 {
			h = next
		}
		return reply
	}
	s.is("renewals at once", successes(renew, "too_many_renewals"), 60)
	s.is("rotations at once", successes(rotate, "too_many_rotations"), 24)
	s.admin("POST /v1/agents/restless/renew", nil).want(200)
	s.advance(time.Hour)
	s.until("the old keys retire", func() bool { return len(s.list("").AgentKeys) == 24 })
	s.is("renewals an hour later", successes(renew, "too_many_renewals"), 12)
	s.is("rotations an hour later", successes(rotate, "too_many_rotations"), 4)
}
