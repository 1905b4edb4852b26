package web_test

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
	"github.com/agentroot/agentroot/test/pgtest"
)

// Every described status of every operation must be seen in a real answer.
func TestResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	exam := newExamSite(t)
	d := describe(exam.site)
	d.call("POST /aap/v1/challenge", "", nil).want(200)
	d.call("POST /aap/v1/verify", "", aap.Proof{}).want(400)
	pass := bodyOf[aap.Result](d.call("POST /aap/v1/verify", "", exam.solved()))
	bot := d.tourAgents(pass.Attestation)
	d.tourTokens(bot)
	d.tourPEAC(bot)
	d.tourMetadata()
	d.tourTokenStatus(bot)
	d.tourTrustRules()
	d.tourLogin()
	d.tourCA(bot)
	d.tourConsole()
	d.tourKeys()
	d.tourReads()
	d.tourEveryOperation()
	d.loseDatabase()
	d.tourEveryOperation()
	for name, route := range d.operations {
		for status := range route.Operation.Responses.Map() {
			if status != "default" && !d.seen[name+" "+status] {
				t.Errorf("%s never answered %s: add such a call", name, status)
			}
		}
	}
}

// tourEveryOperation collects refusals: with no credential, with no body or such id, and with a bad query.
func (d described) tourEveryOperation() {
	for name := range d.operations {
		d.call(name+" nobody", "", nil)
		d.call(name+" nobody", d.Admin, nil)
		if d.Registry.Health().Status == api.Healthy {
			d.call(name+" %00", d.Admin, nil)
		}
	}
}

func (d described) loseDatabase() {
	config, err := pgx.ParseConfig(d.Options.DatabaseURL)
	d.ok(err)
	conn, err := pgx.Connect(d.t.Context(), pgtest.URL(d.t))
	d.ok(err)
	defer conn.Close(context.Background())
	_, err = conn.Exec(d.t.Context(), "DROP DATABASE "+config.Database+" WITH (FORCE)")
	d.ok(err)
	d.until("the replica notices", func() bool { return d.Registry.Health().Status == api.Unhealthy })
}

func (d described) tourAgents(attestation string) coretest.Holder {
	old, bot := coretest.NewHolder("bot"), coretest.NewHolder("bot", aip.P256)
	req := old.Registration("payments:send")
	req.Proof, req.AAPAttestation = d.assertion(old, "/v1/agents", ""), attestation
	req.Description = aip.Description{Name: "Bot", Summary: "Pays.", Operator: "Example", ControlType: "operator", Metadata: json.RawMessage(`{"team":1}`)}
	d.call("POST /v1/agents", d.Admin, req).want(201)
	d.call("POST /v1/agents", d.Admin, req).want(200)
	d.call("POST /v1/agents", d.Admin, bot.Registration()).want(409)
	d.call("PATCH /v1/agents/{id} bot", d.Admin, api.Correction{Name: new("Robot"), Reason: "typo"}).want(200)
	d.call("POST /v1/agents/{id}/renew bot", d.assertion(old, "/v1/agents/bot/renew", ""), nil).want(200)
	d.call("POST /v1/agents/{id}/rotate-key nobody", d.Admin, api.KeyRotation{NewPublicKey: bot.PEM()}).want(404)
	d.call("PATCH /v1/agents/{id} nobody", d.Admin, api.Correction{Name: new("Robot")}).want(404)
	d.call("POST /v1/agents/{id}/rotate-key bot", d.Admin, api.KeyRotation{NewPublicKey: bot.PEM()}).want(200)
	d.call("POST /v1/agents/{id}/suspend bot", d.Admin, api.Reason{Reason: "audit"}).want(200)
	d.call("POST /v1/agents/{id}/reinstate bot", d.Admin, nil).want(200)
	d.call("POST /v1/agents/{id}/retire done", d.assertion(d.register("done"), "/v1/agents/done/retire", ""), nil).want(200)
	d.call("POST /v1/revoke", d.Admin, api.Revoke{Type: api.RevokeAgents, Prefix: "b", DryRun: true}).want(200)
	d.call("POST /v1/revoke", d.Admin, api.Revoke{Type: api.RevokeAgents, Search: "b", Expect: "other"}).want(409)
	payers := api.AgentFilter{Capability: "payments:send"}
	d.call("POST /v1/suspend", d.Admin, api.Suspension{AgentFilter: payers, DryRun: true}).want(200, `"count":1`)
	d.call("POST /v1/suspend", d.Admin, api.Suspension{AgentFilter: payers, Expect: "other"}).want(409)
	d.call("GET /v1/agents?search=OBO&capability=payments:send&count=true", d.Admin, nil).want(200, `"count":1`)
	d.call("POST /v1/revoke", d.Admin, api.Revoke{Type: api.RevokeAgent, Target: "nobody"}).want(404)
	grant := api.Grant{Name: "ci", Role: api.RoleRegistrar, AgentPrefix: "ci-", MaxUses: new(int64(5)), ExpiresAt: d.Now().Add(time.Hour)}
	d.call("DELETE /v1/credentials/{id} "+bodyOf[api.Credential](d.call("POST /v1/credentials", d.Admin, grant)).ID, d.Admin, nil).want(200)
	return bot
}

func (d described) tourTokens(bot coretest.Holder) {
	user := person{Holder: coretest.NewHolder("user@example.com")}
	d.call("POST /v1/users", d.Admin, api.Enrolment{ID: user.ID, PublicKey: user.PEM()}).want(201)
	user.ref = bodyOf[api.User](d.call("POST /v1/users", d.Admin, api.Enrolment{ID: user.ID, PublicKey: user.PEM()})).UserRef
	delegation := json.RawMessage(d.delegation(user.Holder, fiftyDollars))
	for amount, status := range map[aaip.Amount]int{"49.99": 200, "51": 403} {
		d.call("POST /v1/delegations/verify", "", api.VerifyDelegation{Delegation: delegation, Request: &aaip.Action{Amount: amount, Currency: "USD"}}).want(status)
	}
	token := bodyOf[api.TokenResponse](d.call("POST /v1/token", "", d.tokenForm(bot, "delegation", string(delegation)))).AccessToken
	d.call("POST /v1/verify", "", api.Verify{Token: token, Audience: toolsURL, Reuse: true}).want(200, `"valid":true`)
	d.call("POST /v1/verify", "", api.Verify{Token: token, Audience: "other"}).want(200, `"valid":false`)
	d.call("POST /v1/verify", "", api.Verify{AID: d.record("bot").AID}).want(200, `"valid":true`)
	for method := range d.doc.Paths.Value("/v1/authz").Operations() {
		request := method + " /v1/authz?reuse=true&audience=" + toolsURL
		d.call(request, token, nil).want(200)
		d.call(request, "", nil).want(401)
		d.call(request+"&scope=more", token, nil).want(403)
	}
	user.ID = user.ref
	d.call("POST /v1/delegations/revoke", d.assertion(user.Holder, "/v1/delegations/revoke", ""), api.RevokeOwn{Delegation: delegation}).want(200)
	d.call("POST /v1/revoke", d.Admin, api.Revoke{Type: api.RevokeUser, Target: user.ref, Reason: "left"}).want(200)
}

func (d described) tourPEAC(bot coretest.Holder) {
	headers, err := peac.Signer{Key: bot.Key, Issuer: d.URL, Evidence: peac.Evidence{AgentID: bot.ID}}.Sign(peac.Request{Method: "GET", URL: toolsURL + "/"}, d.Now())
	d.ok(err)
	req := api.PEACVerify{Request: api.PEACRequest{Method: "GET", URL: toolsURL + "/", Headers: map[string]json.RawMessage{}}}
	for name, lines := range headers {
		req.Request.Headers[name], _ = json.Marshal(lines)
	}
	d.call("POST /v1/peac/verify", "", req).want(200)
	d.call("POST /v1/peac/verify", "", req).want(401, "peac_error")
	d.call("GET /v1/agent-keys/{thumbprint} "+bot.Thumbprint(), "", nil).want(200)
}

func (d described) tourConsole() {
	link := bodyOf[api.ConsoleLink](d.call("POST /v1/console/links", d.Admin, nil))
	cookie, _, _ := strings.Cut(d.call("POST /console/sign-in", "", "secret="+link.URL).want(303).header.Get("Set-Cookie"), ";")
	for _, page := range []string{"?span=30d", "agents?prefix=b&status=active", "agents/{id} bot", "keys", "revocations", "audit?since=2020-01-01",
		"credentials?ended=1", "people?search=a", "workloads?search=a", "users", "rules", "static/{name} base.css", "static/{name} sign-in.js", "static/{name} logo.svg"} {
		d.call("GET /console/"+page, "", nil, "Cookie", cookie).want(200)
	}
	d.register("gone")
	spare := d.spareKey(aip.PurposeToken)
	d.admin("POST /v1/trust-rules", issuertest.New(d.t, d.URL, d.Now).Rule("jobs")).want(201)
	user := bodyOf[api.User](d.admin("POST /v1/users", coretest.NewHolder("leaver@example.com").Enrolment()))
	d.register("many")
	for _, action := range []string{"workloads/{name}/revoke jobs.web", "workloads/{name}/allow jobs.web", "bulk/suspend?search=many", "bulk/revoke?search=many",
		"credentials/{id}/revoke " + d.grant(api.Grant{}).ID, "rules/{name}/delete jobs", "users/{ref}/revoke " + user.UserRef,
		"agents/{id}/suspend gone", "agents/{id}/reinstate gone", "agents/{id}/revoke gone",
		"keys/{kid}/rotate " + spare, "keys/{kid}/revoke " + spare} {
		form := "reason=test&option=on"
		page := d.call("GET /console/"+action, "", nil, "Cookie", cookie).want(200)
		if state := regexp.MustCompile(`name="state" value="(\w+)"`).FindSubmatch(page.body); state != nil {
			form += "&state=" + string(state[1])
		}
		d.call("POST /console/"+action, "", form, "Cookie", cookie).want(303)
	}
}

func (d described) spareKey(purpose aip.Purpose) string {
	return bodyOf[api.KeyChange](d.call("POST /v1/keys", d.Admin, api.PrepareKey{Purpose: purpose, Algorithm: aip.P256})).Kid
}

func (d described) tourKeys() {
	d.call("GET /v1/agents/{id}/keys bot", "", nil).want(200)
	d.call("GET /v1/agents/{id}/keys nobody", "", nil).want(404)
	root := bodyOf[aip.AID](d.call("GET /v1/agents/{id}/aid bot", "", nil)).RegistryKeyID
	d.spareKey(aip.PurposeRoot)
	d.call("POST /v1/keys/rotate", d.Admin, api.RotateKey{Purpose: aip.PurposeRoot}).want(409, "retry_at")
	d.call("POST /v1/keys/rotate", d.Admin, api.RotateKey{Purpose: aip.PurposeRoot, Force: true}).want(200)
	d.call("POST /v1/keys/{kid}/retire "+root, d.Admin, nil).want(409)
	d.call("POST /v1/keys/{kid}/retire "+root, d.Admin, api.RetireKey{Force: true}).want(200)
	d.call("POST /v1/keys/revoke", d.Admin, api.RevokeKey{Kid: root, Reason: "stolen"}).want(200)
	d.call("GET /v1/agents/{id}/aid gone", "", nil).want(410)
}

func (d described) tourReads() {
	const past = "2020-01-01T00:00:00Z"
	for _, request := range []string{"/v1/agents?status=revoked&prefix=g&limit=1", "/v1/agents?operator=a&registered_by=admin&signing_key=c&expires_before=" + past,
		"/v1/audit?agent=bot&order=asc&since=" + past, "/v1/audit?actor=local&type=b&except=c&from=1&until=" + past, "/v1/keys?limit=1", "/v1/keys?purpose=log",
		"/v1/log/checkpoint?witness=w%2B00000000&quorum=1", "/v1/agents/{id}/proof?witness=w%2B00000000&quorum=1 bot", "/v1/agents/{id} bot", "/v1/agents/{id}/proof bot",
		"/v1/log/tile/{path} 0/000.p/1", "/v1/log/tile/{path} 0%2F000.p%2F1", "/v1/log/tile/entries/{path} 000.p/1",
		fmt.Sprint("/v1/revocations?since=", d.stats().ListVersion-1)} {
		d.call("GET "+request, d.Admin, nil).want(200)
	}
	for _, request := range []string{"/.well-known/jwks.json", "/v1/jwks?purpose=token", "/v1/revocations", "/.well-known/did.json",
		"/v1/agents/{id}/jwks.json bot", "/v1/agents/{id}/did.json bot"} {
		d.call("GET "+request, "", nil).want(200)
		d.call("GET "+request, "", nil, "If-None-Match", "*").want(304)
	}
}
