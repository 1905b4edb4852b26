package web_test

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
	"github.com/agentroot/agentroot/web"
)

// leastRole is who may call each route. It is kept apart from the router, so that a new route needs a decision here.
var leastRole = map[string][]string{
	"public": {
		"GET /health", "GET /ready", "GET /openapi.json", "GET /v1/log/key", "GET /v1/log/keys", "GET /.well-known/oauth-authorization-server", "POST /v1/token",
		"POST /v1/join", "POST /v1/token/revoke", "GET /v1/ca.pem", "GET /v1/crl.pem", "GET /v1/crl/:id", "GET /v1/spiffe/bundle",
		"GET /.well-known/oauth-authorization-server/*", "GET /.well-known/openid-configuration", "GET /.well-known/openid-configuration/*",
		"GET /.well-known/jwks.json", "OPTIONS /.well-known/jwks.json", "GET /v1/jwks", "OPTIONS /v1/jwks",
		"GET /.well-known/did.json", "GET /v1/agents/:id/did.json", "GET /v1/agents/:id/jwks.json",
		"POST /aap/v1/challenge", "POST /aap/v1/verify", "GET /aap/v1/health",
		"GET /", "GET /console", "GET /console/*", "GET /console/static/:id", "GET /console/sign-in", "POST /console/sign-in", "POST /console/sign-out",
		"GET /v1/login", "POST /v1/login", "POST /v1/login/:id/start", "GET /v1/login/:id/callback", "GET /console/login", "GET /console/callback",
	},
	"open": {
		"GET /metrics", "GET /v1/revocations", "GET /v1/revocations/stream", "POST /v1/verify", "* /v1/authz",
		"GET /v1/agents/:id", "GET /v1/agents/:id/aid", "GET /v1/agents/:id/keys", "GET /v1/agents/:id/proof", "GET /v1/log/checkpoint", "GET /v1/log/tile/*",
		"POST /v1/peac/verify", "GET /v1/agent-keys/:id", "POST /v1/delegations/verify",
	},
	"reader":   {"GET /v1/agents", "GET /v1/keys", "GET /v1/stats", "GET /v1/log/tile/entries/*", "POST /v1/console/links", "POST /v1/introspect"},
	"any role": {"POST /v1/logout"},
	"enroller": {"POST /v1/agents"},
	"manager": {
		"PATCH /v1/agents/:id", "POST /v1/agents/:id/suspend", "POST /v1/agents/:id/reinstate", "POST /v1/revoke", "POST /v1/suspend",
		"POST /v1/agents/:id/renew", "POST /v1/agents/:id/rotate-key", // or the agent itself
	},
	"admin": {
		"GET /v1/audit",
		"POST /v1/keys", "POST /v1/keys/rotate", "POST /v1/keys/revoke", "POST /v1/keys/:id/retire",
		"GET /v1/credentials", "POST /v1/credentials", "DELETE /v1/credentials/:id", "GET /v1/users", "POST /v1/users",
		"POST /v1/trust-rules", "GET /v1/trust-rules", "GET /v1/trust-rules/:id", "DELETE /v1/trust-rules/:id", "POST /v1/trust-rules/:id/test",
		"POST /v1/workloads/:id/allow", "POST /v1/ca",
	},
	"key holder": {"POST /v1/delegations/revoke", "POST /v1/agents/:id/retire", "POST /v1/agents/:id/certificate"}, // no credential opens these

	"signed-in reader": {"GET /console/", "GET /console/agents", "GET /console/agents/:id", "GET /console/keys", "GET /console/revocations",
		"GET /console/workloads"},
	"signed-in manager": {
		"GET /console/agents/:id/suspend", "POST /console/agents/:id/suspend",
		"GET /console/agents/:id/reinstate", "POST /console/agents/:id/reinstate", "GET /console/agents/:id/revoke", "POST /console/agents/:id/revoke",
		"GET /console/bulk/suspend", "POST /console/bulk/suspend", "GET /console/bulk/revoke", "POST /console/bulk/revoke",
		"GET /console/workloads/:id/revoke", "POST /console/workloads/:id/revoke",
	},
	"signed-in admin": {
		"GET /console/audit", "GET /console/credentials", "GET /console/rules", "GET /console/people", "GET /console/users",
		"GET /console/workloads/:id/allow", "POST /console/workloads/:id/allow",
		"GET /console/credentials/:id/revoke", "POST /console/credentials/:id/revoke",
		"GET /console/rules/:id/delete", "POST /console/rules/:id/delete", "GET /console/users/:id/revoke", "POST /console/users/:id/revoke",
		"GET /console/keys/:id/rotate", "POST /console/keys/:id/rotate", "GET /console/keys/:id/revoke", "POST /console/keys/:id/revoke",
	},
}

var routeParameter = regexp.MustCompile(`:\w+|\*$`)

// requestFor fills in a route's parameters.
func requestFor(route, value string) string {
	return routeParameter.ReplaceAllLiteralString(strings.Replace(route, "* ", "GET ", 1), value)
}

func TestEveryRouteHasARole(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	routed := map[string]bool{}
	for _, route := range web.New(s.Registry, s.Options.Web).Routed() {
		switch {
		case route.Path == "/v1/authz":
			routed["* /v1/authz"] = true
		case route.Method == http.MethodHead:
			routed["GET "+route.Path] = true
		default:
			routed[route.Method+" "+route.Path] = true
		}
	}
	for _, routes := range leastRole {
		for _, route := range routes {
			if !routed[route] {
				t.Errorf("leastRole has %s, and the router does not", route)
			}
			delete(routed, route)
		}
	}
	for route := range routed {
		t.Errorf("the router has %s: add it to leastRole", route)
	}
}

// try calls a route, with HEAD too where it takes GET, and says how each call fared.
// It names an id that nothing has, so that a call which is let through changes nothing.
func (s site) try(route, secret, cookie string) (outcomes []string) {
	requests, headers := []string{requestFor(route, "nobody")}, []string{"Cookie", cookie}
	if path, ok := strings.CutPrefix(requests[0], "GET "); ok {
		requests = append(requests, "HEAD "+path)
	}
	if route == "* /v1/authz" {
		secret, headers = "", append(headers, "X-Registry-Credential", secret)
	}
	var body any
	if route == "POST /v1/revoke" {
		body = api.Revoke{Type: api.RevokeAgent, Target: "nobody"}
	}
	for _, request := range requests {
		switch reply := s.do(request, secret, body, headers...); {
		case strings.Contains(reply.header.Get("Location"), "sign-in") && route != "POST /console/sign-out":
			outcomes = append(outcomes, "401")
		case reply.header.Get("WWW-Authenticate") == "PEAC": // about the agent in the body, and not the caller
			outcomes = append(outcomes, "let through")
		case reply.status == 401 || reply.status == 403 || reply.status >= 500 || strings.Contains(string(reply.body), "route_not_found"):
			outcomes = append(outcomes, strconv.Itoa(reply.status))
		default:
			outcomes = append(outcomes, "let through")
		}
	}
	return outcomes
}

func TestRoutesRefuseLesserRoles(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	private := s.sibling(func(o *registrytest.Options) { o.Web.PrivateReads = true })
	agent, revoked := s.register("agent"), s.grant(api.Grant{Role: api.RoleAdmin})
	signIn := func(secret string) string {
		cookie, _, _ := strings.Cut(s.do("POST /console/sign-in", "", "secret="+secret).want(303).header.Get("Set-Cookie"), ";")
		return cookie
	}
	reader, registrar, ended := s.grant(api.Grant{Role: api.RoleReader}).Secret, s.grant(api.Grant{}).Secret, signIn(revoked.Secret)
	s.admin("DELETE /v1/credentials/"+revoked.ID, nil).want(200)
	enroller, manager := s.grant(api.Grant{Role: api.RoleEnroller}).Secret, s.grant(api.Grant{Role: api.RoleManager, AgentPrefix: "nobody"}).Secret
	s.do("POST /console/sign-in", "", "secret="+enroller).want(403, "only registers")
	includes := map[string][]string{"reader": {"reader"}, "enroller": {"enroller"}, "registrar": {"reader", "enroller"},
		"manager": {"reader", "enroller", "manager"}, "admin": {"reader", "enroller", "manager", "admin"}}
	callers := []struct {
		role           string
		secret, cookie string
	}{
		{"public", "", ""}, {"public", "agr_UNKNOWN", ""}, {"public", revoked.Secret, ended}, {"public", revoked.ID, ""}, {"public", s.token(agent), ""},
		{"reader", reader, ""}, {"registrar", registrar, ""}, {"admin", s.Admin, ""},
		{"enroller", enroller, ""}, {"manager", manager, ""}, {"signed-in manager", "", signIn(manager)},
		{"signed-in reader", "", signIn(reader)}, {"signed-in registrar", "", signIn(registrar)}, {"signed-in admin", "", signIn(s.Admin)},
	}
	s.admin("POST /v1/ca", nil).want(201) // which then changes nothing when it is let through
	before := s.stats().Events
	for openTo, replica := range map[string]site{"public": s, "reader": private} {
		for least, routes := range leastRole {
			least, page := strings.CutPrefix(strings.Replace(least, "open", openTo, 1), "signed-in ")
			for _, caller := range callers {
				role, session := strings.CutPrefix(caller.role, "signed-in ")
				if session != page { // a cookie opens pages alone, and a bearer value none
					role = "public"
				}
				want := "403"
				switch {
				case least == "public" || (least == "any role" && role != "public") || slices.Contains(includes[role], least):
					want = "let through"
				case role == "public" || least == "key holder":
					want = "401"
				}
				for _, route := range routes {
					if route == "POST /console/sign-out" && session { // the session is still needed
						continue
					}
					for _, got := range replica.try(route, caller.secret, caller.cookie) {
						s.is(route+" as "+caller.role+", with reads open to "+openTo, got, want)
					}
				}
			}
		}
	}
	s.is("events", s.stats().Events, before)

	s.run("an agent's assertion opens its own routes alone", func(s site) {
		for _, route := range slices.Concat(leastRole["reader"], leastRole["enroller"], leastRole["manager"], leastRole["admin"]) {
			if request := requestFor(route, "agent"); !strings.HasSuffix(route, "/renew") && !strings.HasSuffix(route, "/rotate-key") {
				s.do(request, s.assertion(agent, strings.Fields(request)[1], ""), nil).want(401)
			}
		}
	})
	s.run("no spelling of an open route reaches the log's entries", func(s site) {
		s.do("GET /v1/log/checkpoint", "", nil).want(200)
		s.admin("GET /v1/log/tile/entries/000.p/1", nil).want(200, "registry.created")
		for _, path := range []string{"%65ntries/000.p/1", "entries%2F000.p/1", "data/000.p/1", "0/../entries/000.p/1", "/entries/000.p/1"} {
			s.do("GET /v1/log/tile/"+path, "", nil).want(404)
		}
	})
	s.run("unknown routes and methods", func(s site) {
		s.do("GET /v1/nothing", "", nil).want(404, "route_not_found")
		s.is("Allow", s.do("DELETE /v1/revoke", "", nil).want(405).header.Get("Allow"), "OPTIONS, POST")
	})
}
