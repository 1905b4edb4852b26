package web_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

func TestCredentials(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	replicas := []site{s, s.sibling()}

	s.run("a registrar stays within its grant", func(s site) {
		secret := s.grant(api.Grant{AgentPrefix: "CI-", Operator: "Acme", Capabilities: []string{"repos.*", "issues.read"}}).Secret
		register := func(id, operator string, capabilities ...string) siteReply {
			req := newHolder(id).registration(capabilities...)
			req.Operator = operator
			return s.do("POST /v1/agents", secret, req)
		}
		register("ci-1", "Acme", "repos.get", "repos.*", "issues.read").want(201)
		register("ci", "").want(403, "agent_id")
		register("x-ci-2", "").want(403, "agent_id")
		register("ci-2", "acme").want(403, "operator")
		for _, wider := range []string{"*", "repos*", "issues.*", "issues.read2", "Repos.get"} {
			register("ci-2", "", "repos.get", wider).want(403, "capabilities")
		}
		secret = s.grant(api.Grant{Capabilities: []string{}}).Secret
		register("none", "", "a").want(403, "capabilities")
		register("none", "Acme").want(403, "operator")
		register("none", "").want(201)
	})
	s.run("uses are counted across replicas, and repeats and refusals are free", func(s site) {
		credential := s.grant(api.Grant{MaxUses: new(int64(6))})
		first := newHolder("use").registration()
		s.do("POST /v1/agents", credential.Secret, first).want(201)
		s.do("POST /v1/agents", credential.Secret, first).want(200)
		s.do("POST /v1/agents", credential.Secret, newHolder("use").registration()).want(409)
		s.is("statuses", s.race(64, func(i int) any {
			return replicas[i%2].do("POST /v1/agents", credential.Secret, newHolder(fmt.Sprint("use-", i)).registration()).status
		}), "map[201:5 403:59]")
		s.do("POST /v1/agents", credential.Secret, first).want(200)
		s.is("agents", len(bodyOf[api.AgentList](s.admin("GET /v1/agents?registered_by="+credential.ID, nil)).Agents), 6)
		s.admin("GET /v1/credentials", nil).want(200, `"uses":6`)
	})
	s.run("a revoked one opens nothing on a replica that knew it", func(s site) {
		credential := s.grant(api.Grant{Role: api.RoleAdmin})
		replicas[1].do("GET /v1/stats", credential.Secret, nil).want(200)
		revoked := s.admin("DELETE /v1/credentials/"+credential.ID, nil).want(200)
		replicas[1].do("POST /v1/revoke", credential.Secret, api.Revoke{Type: "agent", Target: "use"}).want(401)
		replicas[1].do("POST /v1/agents", credential.Secret, newHolder("late").registration()).want(401)
		replicas[1].do("GET /v1/stats", credential.Secret, nil).want(401, "revoked")
		s.admin("DELETE /v1/credentials/"+credential.ID, nil).want(200, string(revoked.body))
	})
	s.run("a registration checks it at the commit, before the replica has heard", func(s site) {
		credential := s.grant(api.Grant{})
		s.do("POST /v1/agents", credential.Secret, newHolder("heard").registration()).want(201)
		s.sql(`UPDATE credentials SET revoked_at = now() WHERE id = '` + credential.ID + `'`) // moves no version
		s.do("POST /v1/agents", credential.Secret, newHolder("unheard").registration()).want(401, "revoked")
		s.admin("GET /v1/agents/unheard", nil).want(404)
	})
	s.run("expiry", func(s site) {
		secret := s.grant(api.Grant{ExpiresAt: s.Now().Add(time.Hour)}).Secret
		s.do("POST /v1/agents", secret, newHolder("early").registration()).want(201)
		s.advance(time.Hour)
		s.do("POST /v1/agents", secret, newHolder("late").registration()).want(401, "expired")
	})
	s.run("the secret is shown once and stored nowhere", func(s site) {
		var stored string
		s.ok(s.database().QueryRow(s.t.Context(), `SELECT string_agg(c::text, '') || (SELECT string_agg(j::text, '') FROM journal j) FROM credentials c`).Scan(&stored))
		for _, text := range []string{stored, string(s.admin("GET /v1/credentials", nil).body), string(s.admin("GET /v1/audit", nil).body)} {
			s.is("holds ids", strings.Contains(text, "cred_"), true)
			s.is("holds a secret", strings.Contains(text, "agr_") || strings.Contains(text, fmt.Sprintf("%x", s.Admin)), false)
		}
	})
	s.run("one admin that never expires always remains", func(s site) {
		last := bodyOf[api.CredentialList](s.admin("GET /v1/credentials?limit=1", nil)).Credentials[0]
		last.Secret = s.Admin
		s.grant(api.Grant{Role: api.RoleAdmin, ExpiresAt: s.Now().Add(time.Hour)})
		s.admin("DELETE /v1/credentials/"+last.ID, nil).want(409, "last_admin")
		for range 5 {
			admins := []api.Credential{last, bodyOf[api.Credential](s.do("POST /v1/credentials", last.Secret, api.Grant{Name: "rival", Role: api.RoleAdmin}))}
			s.is("two admins revoke each other", s.race(2, func(i int) any {
				status := replicas[i].do("DELETE /v1/credentials/"+admins[1-i].ID, admins[i].Secret, nil).status
				if status == 200 {
					last = admins[i]
				}
				return status
			}), "map[200:1 401:1]")
		}
	})
}
