package web_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestRegistration(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	replicas := []site{s, s.sibling()}

	s.run("a repeat gets the same record", func(s site) {
		h := newHolder("Team:bot@example.com")
		body := fmt.Sprintf("\ufeff"+`{"agent_id":%q,"public_key":%s,"capabilities":["a"]}`, h.id, h.pem())
		created := s.do("POST /v1/agents", s.Admin, body, "Content-Type", "application/x-www-form-urlencoded").want(201)
		s.is("Location", created.header.Get("Location"), s.URL+"/v1/agents/"+h.id)
		s.advance(time.Hour)
		replicas[1].admin("POST /v1/agents", body).want(200, string(created.body))
		for _, id := range []string{h.id, strings.ToUpper(h.id), url.QueryEscape(h.id)} {
			s.do("GET /v1/agents/"+id, "", nil).want(200, string(created.body))
		}
		s.is("the AID", string(s.do("GET /v1/agents/"+h.id+"/aid", "", nil).body), string(bodyOf[api.Agent](created).AID))
		s.admin("POST /v1/agents", h.registration("b")).want(409, "agent_id_taken")
		s.admin("POST /v1/agents", newHolder(strings.ToUpper(h.id)).registration()).want(409, "agent_id_taken")
		h.id = "other"
		s.admin("POST /v1/agents", h.registration()).want(409, "key_taken")
	})
	s.run("of 64 racers one wins", func(s site) {
		before, shared := s.stats(), newHolder("")
		for outcome, racer := range map[string]func(int) api.Registration{
			"for an id": func(i int) api.Registration { return newHolder([]string{"race", "RACE", "Race"}[i%3]).registration() },
			"for a key": func(i int) api.Registration {
				return api.Registration{AgentID: fmt.Sprint("k", i), PublicKey: shared.pem()}
			},
		} {
			s.is(outcome, s.race(64, func(i int) any { return replicas[i%2].admin("POST /v1/agents", racer(i)).status }), "map[201:1 409:63]")
		}
		same := newHolder("same").registration()
		s.is("with one request", s.race(64, func(i int) any { return replicas[i%2].admin("POST /v1/agents", same).status }), "map[200:63 201:1]")
		s.is("events", s.stats().Events, before.Events+3)
	})
	s.run("a proof must be by the key, for the id and the route", func(s site) {
		strict := s.sibling(func(o *registrytest.Options) { o.Registry.RequireKeyProof = true })
		h := newHolder("proved", aip.P384)
		req := h.registration()
		strict.admin("POST /v1/agents", req).want(400, "proof_required")
		for _, req.Proof = range []string{s.assertion(newHolder(h.id), "/v1/agents", ""), s.assertion(h, "/v1/token", ""), s.assertion(h, "", ""),
			s.assertion(holder{id: "other", key: h.key}, "/v1/agents", "")} {
			strict.admin("POST /v1/agents", req).want(400, "invalid_proof")
		}
		req.Proof = s.assertion(h, "/v1/agents", "")
		strict.admin("POST /v1/agents", req).want(201)
		strict.admin("POST /v1/agents", req).want(200)
	})
}

func TestAgentLifeCycle(t *testing.T) {
	t.Parallel()
	s := newSite(t)

	s.run("renewal", func(s site) {
		h, other := s.register("renews"), s.register("bystander")
		const route = "/v1/agents/renews/renew"
		s.advance(time.Hour)
		assertion := s.assertion(h, route, "")
		s.is("uses of one assertion", s.race(8, func(int) any { return s.do("POST "+route, assertion, nil).status }), "map[200:1 401:7]")
		old, _ := aip.ParseAID(h.record.AID)
		renewed, _ := aip.ParseAID(s.record(h.id).AID)
		s.is("revision", renewed.Revision, 2)
		s.is("lasts longer", renewed.ExpiresAt.Sub(old.ExpiresAt) >= time.Hour, true)
		s.is("the old AID", s.judgeAID(h.record.AID), "valid")
		for _, wrong := range []string{s.assertion(other, route, ""), s.assertion(h, "", ""), s.assertion(h, "/v1/token", ""), s.token(h)} {
			s.do("POST "+route, wrong, nil).want(401)
		}
		s.renew(newHolder("nobody")).want(401, "not signed by the current key")
		s.renew(newHolder(h.id)).want(401, "not signed by the current key")
	})
	s.run("a correction supersedes older AIDs and tokens", func(s site) {
		h := s.register("Corrected", "a", "b")
		token := s.token(h)
		s.advance(time.Minute)
		s.admin("PATCH /v1/agents/corrected", `{"name":"N","metadata":{"a":1}}`).want(200)
		record := bodyOf[api.Agent](s.admin("PATCH /v1/agents/corrected", `{"capabilities":["a"],"metadata":{}}`))
		old, _ := aip.ParseAID(h.record.AID)
		aid, _ := aip.ParseAID(record.AID)
		s.is("the AID", []any{aid.Revision, aid.Name, aid.Capabilities, len(aid.Metadata), aid.ExpiresAt}, []any{3, "N", "[a]", 0, old.ExpiresAt})
		s.is("verdicts", []string{s.judgeAID(h.record.AID), s.judgeToken(token), s.judgeAID(record.AID), s.judgeToken(s.token(h))},
			"[aid_superseded aid_superseded valid valid]")
		s.askToken(h, "scope", "b").want(400, "invalid_scope")
	})
	s.run("suspension", func(s site) {
		h := s.register("paused")
		s.admin("POST /v1/agents/paused/suspend", api.Reason{Reason: "private"}).want(200, `"status":"suspended"`)
		before := s.stats()
		s.admin("POST /v1/agents/paused/suspend", nil).want(200)
		s.is("a repeat", s.stats(), before)
		s.is("reason", s.listed(aip.RevokedAgents, h.id), "suspended")
		s.is("verdict", s.judgeAID(h.record.AID), "agent_revoked")
		s.askToken(h).want(401, "suspended")
		s.renew(h).want(403, "agent_suspended")
		s.rotate(h, newHolder(h.id)).want(403, "agent_suspended")
		h = newHolder(h.id)
		s.admin("POST /v1/agents/paused/rotate-key", api.KeyRotation{NewPublicKey: h.pem()}).want(200, `"status":"suspended"`)
		s.admin("POST /v1/agents/paused/reinstate", nil).want(200)
		s.is("reason", s.listed(aip.RevokedAgents, h.id), "")
		s.is("verdict", s.judgeToken(s.token(h)), "valid")
	})
	s.run("revocation is final", func(s site) {
		h := s.register("Ended")
		s.admin("POST /v1/agents/ended/suspend", nil).want(200)
		first := s.revoke("agent", "ENDED")
		s.advance(time.Minute)
		s.is("a repeat", s.revoke("agent", "ended"), first)
		s.is("reason", s.listed(aip.RevokedAgents, h.id), "unspecified")
		for request, body := range map[string]any{"POST /v1/agents/ended/reinstate": nil, "POST /v1/agents/ended/suspend": nil, "POST /v1/agents/ended/renew": nil,
			"PATCH /v1/agents/ended": `{"name":"a"}`, "POST /v1/agents/ended/rotate-key": api.KeyRotation{NewPublicKey: newHolder("").pem()}} {
			s.admin(request, body).want(409, "agent_revoked")
		}
		s.renew(h).want(403)
		s.askToken(h).want(401)
		s.admin("POST /v1/agents", h.registration()).want(409)
		s.admin("POST /v1/revoke", api.Revoke{Type: "agent", Target: "nobody"}).want(404)
		s.admin("POST /v1/revoke", api.Revoke{Type: "agent_key", Target: "nothing"}).want(404)
	})
	s.run("an edited row is never signed again", func(s site) {
		h := s.register("edited", "read")
		s.sql(`UPDATE agents SET aid = convert_to(replace(convert_from(aid, 'UTF8'), '"read"', '"*"'), 'UTF8') WHERE id = 'edited'`)
		s.renew(h).want(409, "aid_damaged")
		s.admin("PATCH /v1/agents/edited", `{"name":"a"}`).want(409, "aid_damaged")
		s.rotate(h, newHolder(h.id)).want(409, "aid_damaged")
	})
	s.run("expiry", func(s site) {
		h := s.register("expires")
		s.advance(365*24*time.Hour - 2*time.Minute)
		s.is("the token ends with the AID", bodyOf[api.TokenResponse](s.askToken(h)).ExpiresIn <= 120, true)
		s.advance(2 * time.Minute)
		s.is("status", s.record(h.id).Status, "expired")
		s.is("verdict", s.judgeAID(h.record.AID), "aid_expired")
		s.askToken(h).want(401, "expired")
		s.renew(h).want(403, "agent_expired")
		s.is("status", bodyOf[api.Agent](s.admin("POST /v1/agents/expires/renew", nil)).Status, "active")
	})
}

func TestAgentKeys(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	states := func(s site, id string) (states []aip.KeyStatus) {
		for _, key := range s.record(id).KeyHistory {
			states = append(states, key.Status)
		}
		return states
	}

	s.run("a rotation needs both keys", func(s site) {
		old, next, thief := s.register("both"), newHolder("both"), newHolder("both")
		const route = "/v1/agents/both/rotate-key"
		bearer := s.assertion(old, route, next.public.Thumbprint())
		s.do("POST "+route, bearer, api.KeyRotation{NewPublicKey: thief.pem(), Proof: s.assertion(thief, route, "")}).want(401, "new_jkt")
		s.do("POST "+route, bearer, api.KeyRotation{NewPublicKey: next.pem()}).want(400, "proof_required")
		s.do("POST "+route, bearer, api.KeyRotation{NewPublicKey: next.pem(), Proof: s.assertion(old, route, "")}).want(400, "invalid_proof")
		s.rotate(thief, next).want(401)
		taken := s.register("owner")
		taken.id = old.id
		s.rotate(old, taken).want(409, "key_taken")
		body := api.KeyRotation{NewPublicKey: next.pem(), Proof: s.assertion(next, route, "")}
		done := s.do("POST "+route, bearer, body).want(200)
		s.do("POST "+route, bearer, body).want(200, string(done.body))
	})
	s.run("the old key verifies for an hour, and opens nothing", func(s site) {
		old, next := s.register("hour"), newHolder("hour", aip.P256)
		s.rotate(old, next).want(200, `"key_algorithm":"ecdsa-p256"`)
		s.askToken(old).want(401)
		s.renew(old).want(401)
		s.rotate(old, newHolder(old.id)).want(401)
		s.rotate(next, old).want(409, "key_taken")
		s.advance(55 * time.Minute)
		s.is("verdict", s.judgeAID(old.record.AID), "valid")
		s.advance(5 * time.Minute)
		s.until("the old key is listed", func() bool { return s.listed(aip.RevokedAgentKeys, old.public.Thumbprint()) == "key_rotated" })
		s.is("verdicts", []string{s.judgeAID(old.record.AID), s.judgeToken(s.token(next))}, "[key_revoked valid]")
		s.is("keys", states(s, old.id), "[retired active]")
	})
	s.run("revoking a key revokes those that it rotated to", func(s site) {
		stolen, second, third, clean := s.register("robbed"), newHolder("robbed"), newHolder("robbed"), newHolder("robbed")
		s.rotate(stolen, second).want(200)
		s.rotate(second, third).want(200)
		token := s.token(third)
		s.revoke("agent_key", stolen.public.Thumbprint())
		s.is("keys", states(s, "robbed"), "[revoked revoked revoked]")
		s.is("status", s.record("robbed").Status, "suspended")
		s.askToken(third).want(401)
		s.rotate(third, clean).want(403)
		s.admin("POST /v1/agents/robbed/reinstate", nil).want(409, "key_revoked")
		s.admin("POST /v1/agents/robbed/rotate-key", api.KeyRotation{NewPublicKey: third.pem()}).want(409, "key_taken")
		s.admin("POST /v1/agents/robbed/rotate-key", api.KeyRotation{NewPublicKey: clean.pem()}).want(200)
		s.revoke("agent_key", stolen.public.Thumbprint()) // a repeat must spare the admin's key
		s.is("verdicts", []string{s.judgeToken(token), s.judgeToken(s.token(clean))}, "[key_revoked valid]")
		second.id = "reborn"
		s.admin("POST /v1/agents", second.registration()).want(409, "key_taken")
	})
	s.run("an agent cannot flood the list with old keys", func(s site) {
		h := s.register("restless")
		for range 24 {
			next := newHolder(h.id)
			s.rotate(h, next).want(200)
			h = next
		}
		s.rotate(h, newHolder(h.id)).want(409, "too_many_rotations")
	})
}

func TestSearchAndBulkRevocation(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) { o.Registry.AIDTTL = time.Hour })
	s.register("old")
	s.advance(time.Hour)
	cutoff, ci := s.Now().Add(time.Minute), s.grant(api.Grant{Operator: "50% & co"})
	for _, id := range []string{"a_1", "A_2", "ab", "b"} {
		req := newHolder(id).registration()
		if id != "a_1" {
			req.Operator = ci.Operator
		}
		s.do("POST /v1/agents", ci.Secret, req).want(201)
	}
	kid, _ := aip.ParseAID(s.register("held").record.AID)
	s.admin("POST /v1/agents/held/suspend", nil).want(200)
	search := func(query string) (ids []string) {
		for cursor := ""; ; {
			page := bodyOf[api.AgentList](s.admin("GET /v1/agents?limit=2&"+query+"&cursor="+cursor, nil))
			for _, agent := range page.Agents {
				ids = append(ids, agent.AgentID)
			}
			if cursor = page.NextCursor; cursor == "" {
				return ids
			}
		}
	}
	for query, want := range map[string]string{
		"": "[a_1 A_2 ab b held old]", "prefix=A_": "[a_1 A_2]", "prefix=%25": "[]", "status=expired": "[old]", "status=suspended": "[held]",
		"status=active": "[a_1 A_2 ab b]", "operator=50%25+%26+co&prefix=a": "[a_1 A_2 ab]", "operator=%27+OR+%27%27%3D%27": "[]",
		"registered_by=" + ci.ID: "[a_1 A_2 ab b]", "signing_key=" + kid.RegistryKeyID: "[a_1 A_2 ab b held old]", "signing_key=none": "[]",
		"expires_before=" + cutoff.UTC().Format(time.RFC3339): "[old]",
	} {
		s.is(query, search(query), want)
	}
	bulk := func(req api.Revoke) string {
		req.Type = "agents"
		out := bodyOf[api.Revoked](s.admin("POST /v1/revoke", req))
		return fmt.Sprint(out.Revoked, out.Count, out.AgentIDs)
	}
	s.is("a dry run", bulk(api.Revoke{Prefix: "a", DryRun: true}), "false 3 [a_1 A_2 ab]")
	s.is("revoked", search("status=revoked"), "[]")
	s.is("by prefix and operator", bulk(api.Revoke{Prefix: "a_", Operator: ci.Operator}), "true 2 [a_1 A_2]")
	s.is("by credential", bulk(api.Revoke{RegisteredBy: ci.ID}), "true 2 [ab b]")
	s.is("a repeat", bulk(api.Revoke{RegisteredBy: ci.ID}), "true 0 []")
	s.is("listed", len(s.list("").Agents), 5)
	s.is("counts", s.stats().Agents, api.AgentCounts{Suspended: 1, Revoked: 4, Expired: 1})
}
