package web_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/registrytest"
)

// attemptsOn returns, for each route that takes a manager's change, well-formed bodies that would change h.
func attemptsOn(h coretest.Holder) map[string][]any {
	attempts := map[string][]any{
		"POST /v1/agents":                {coretest.NewHolder(h.ID + "2").Registration()},
		"PATCH /v1/agents/:id":           {api.Correction{Name: new("mine")}},
		"POST /v1/agents/:id/renew":      {nil},
		"POST /v1/agents/:id/rotate-key": {api.KeyRotation{NewPublicKey: coretest.NewHolder("").PEM()}},
		"POST /v1/agents/:id/suspend":    {nil},
		"POST /v1/agents/:id/reinstate":  {nil},
		"POST /v1/suspend":               {api.Suspension{AgentFilter: api.AgentFilter{Prefix: h.ID}}},
		"POST /v1/revoke": {api.Revoke{Type: api.RevokeAgentKey, Target: h.Thumbprint()},
			api.Revoke{Type: api.RevokeAgents, Prefix: h.ID}, api.Revoke{Type: api.RevokeAgent, Target: h.ID}},
	}
	for _, page := range []string{"agents/:id/suspend", "agents/:id/reinstate", "agents/:id/revoke", "workloads/:id/revoke", "bulk/suspend", "bulk/revoke"} {
		attempts["GET /console/"+page] = []any{nil}
		attempts["POST /console/"+page] = []any{"reason=mine&option=on"}
	}
	return attempts
}

// aimAt returns the route's request about one agent.
func aimAt(route, id string) string {
	if strings.Contains(route, "/bulk/") {
		return route + "?prefix=" + id
	}
	return requestFor(route, id)
}

func TestAManagerStaysUnderItsPrefix(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) { o.Web.RateLimit = 0 })
	manager := s.grant(api.Grant{Role: api.RoleManager, AgentPrefix: "Team-", Operator: "Acme"}).Secret
	cookie, _, _ := strings.Cut(s.do("POST /console/sign-in", "", "secret="+manager).want(303).header.Get("Set-Cookie"), ";")
	s.is("the routes that are tried", slices.Sorted(maps.Keys(attemptsOn(coretest.NewHolder("")))),
		slices.Sorted(slices.Values(slices.Concat(leastRole["enroller"], leastRole["manager"], leastRole["signed-in manager"]))))

	outsiders := []coretest.Holder{s.register("team"), s.register("team.bot"), s.register("a-team-bot"), s.register("TEAMS-bot")}
	s.admin("POST /v1/agents/team.bot/suspend", nil).want(200)
	before := s.stats().Events
	for _, h := range outsiders {
		for route, bodies := range attemptsOn(h) {
			for _, body := range bodies {
				s.do(aimAt(route, h.ID), manager, body, "Cookie", cookie).want(403, "start with")
			}
		}
	}
	for _, filter := range []api.Revoke{{Prefix: "t"}, {Prefix: "team", DryRun: true}, {Operator: "Acme"}, {RegisteredBy: "admin"}} {
		filter.Type = api.RevokeAgents
		s.do("POST /v1/revoke", manager, filter).want(403, "outside_grant", "prefix must start with")
	}
	for _, req := range []api.Revoke{
		{Type: api.RevokeToken, Target: strings.Repeat("a", 64)}, {Type: api.RevokeSession, Target: "aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa"},
		{Type: api.RevokeDelegation, Target: "del_a"}, {Type: api.RevokeUser, Target: "team-user"},
		{Type: api.RevokeAgent, Target: "team-lost", Lost: true}, {Type: api.RevokeAgentKey, Target: coretest.NewHolder("").Thumbprint(), Lost: true},
	} {
		s.do("POST /v1/revoke", manager, req).want(403, "role_required")
	}
	s.is("events", s.stats().Events, before)

	s.run("the same requests work under the prefix, in any case", func(s site) {
		n := 0
		for route, bodies := range attemptsOn(coretest.NewHolder("")) {
			for i := range bodies {
				n++
				h := s.register("tEAM-" + strings.Repeat("x", n) + "-bot")
				reply := s.do(aimAt(route, strings.ToUpper(h.ID)), manager, attemptsOn(h)[route][i], "Cookie", cookie)
				if strings.Contains(route, "/workloads/") {
					reply.want(404) // it gets as far as the lookup
				} else if reply.status >= 400 {
					reply.want(200)
				}
			}
		}
		s.do("POST /v1/revoke", manager, api.Revoke{Type: api.RevokeAgents, Prefix: "team-", RegisteredBy: "admin"}).want(200)
		for _, h := range outsiders {
			s.is(h.ID+" is revoked", s.record(h.ID).Status == api.AgentRevoked, false)
		}
	})
}

func TestOnlyAnAdminsRemediesGoUnlimited(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) { o.Web.RateLimit = 1 })
	manager := s.grant(api.Grant{Role: api.RoleManager, AgentPrefix: "team-"}).Secret
	s.until("the manager is limited", func() bool {
		return s.race(32, func(int) any { return s.do("POST /v1/agents/other/suspend", manager, nil).status })["429"] > 0
	})
	s.is("the admin's answers", s.race(32, func(int) any { return s.admin("POST /v1/agents/other/suspend", nil).status }), "map[404:32]")
}
