package console_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/issuertest"
)

func TestSuspendingAndRevokingAllThatMatch(t *testing.T) {
	s := newSite(t)
	s.register("eu-pay", aip.Description{Name: "R&D payer"}, "pay:*")
	s.register("us-pay", aip.Description{Name: "R&D payer"}, "pay:send")
	s.register("eu-read", aip.Description{Name: "R&D reader"}, "read")
	const found = "/console/agents?search=r%26d&capability=pay:send"
	previews := func(r response, want ...string) response {
		t.Helper()
		if got := r.all(`<li><code>([^<]*)</code></li>`); !slices.Equal(got, want) {
			t.Fatalf("the preview has %q, want %q", got, want)
		}
		return r
	}
	s.signIn(s.credential(api.Grant{Name: "r", Role: api.RoleReader}).Secret).get(found).want(200, "<b>2 agents</b>").lacks("bulk/", "eu-read")

	manager := s.signIn(s.credential(api.Grant{Name: "m", Role: api.RoleManager, AgentPrefix: "eu-"}).Secret)
	page := previews(manager.get(found).click(`id="suspend-all"`), "eu-pay")
	page.confirm("reason", s.Admin).want(400, "holds a credential").confirm("reason", "review").want(200, "Done, for 1 agent")
	page.confirm().want(409, "done already")
	s.wantStatus("eu-pay", api.AgentSuspended)
	s.wantStatus("us-pay", api.AgentActive)
	manager.get("/console/bulk/revoke?prefix=us-").want(403)

	b := s.signIn(s.Admin)
	b.get("/console/bulk/revoke?search=+&other=1").want(400, "Search for the agents first")
	b.post("/console/bulk/revoke?search=%ff", "option", "on").want(400, "UTF-8")
	page = previews(b.get(found).click(`id="revoke-all"`).want(200, "Revoke 2 agents?", "r&amp;d"), "eu-pay", "us-pay")
	s.register("late", aip.Description{Name: "r&d"}, "*")
	page = previews(page.confirm().want(409, "this request changed nothing", "Revoke 3 agents?"), "eu-pay", "late", "us-pay")
	s.wantStatus("us-pay", api.AgentActive)
	s.register("later", aip.Description{Name: "r&d"}, "*")
	page.confirm("option", "on").want(200, "Done, for 4 agents").lacks(">active</span>")
	s.wantStatus("eu-read", api.AgentActive)
}

func TestWorkloadsFoldTheirInstances(t *testing.T) {
	s := newSite(t)
	b := s.signIn(s.Admin)
	b.get("/console/workloads").want(200, "No workload is running")
	platform := issuertest.New(t, s.URL, s.Now)
	must(s.api.AddTrustRule(t.Context(), platform.Rule("ci")))
	join := func(project string) (*client.Registered, error) {
		token := func(context.Context, string) (string, error) {
			return platform.Token(issuertest.Members{"project": project}), nil
		}
		_, record, err := s.api.Join(t.Context(), client.Joining{Rule: "ci", Token: token})
		return record, err
	}
	for range 11 {
		must(join("web"))
	}
	lone := must(join("web-api")).AgentID
	s.register("ci.fake@1", aip.Description{})
	page := b.get("/console/workloads").want(200, "11 live instances", "1 live instance<", ">"+lone+"<").lacks("ci.fake")
	if got := page.all(`<summary><b>([^<]*)`); !slices.Equal(got, []string{"ci.web", "ci.web-api"}) || len(page.all(`>(ci\.web@\w+)<`)) != 10 {
		t.Errorf("the page has %q:\n%s", got, page.body)
	}
	b.get("/console/workloads?search=API").want(200, lone).lacks("ci.web@")
	b.get("/console/workloads?cursor=ci.web").want(200, lone).lacks("ci.web@")

	stale := page.click(`id="revoke-ci.web"`).want(200, "its 11 instances").confirm().want(200, ">revoked<").click(`id="allow-ci.web"`)
	if _, err := join("web"); err == nil {
		t.Error("a revoked workload joined")
	}
	s.wantStatus(lone, api.AgentActive)
	b.get("/console/revocations?kind=workloads").want(200, ">ci.web<").lacks("ci.web@")
	b.get("/console/rules").click(`id="delete-ci"`).confirm().want(200, "The rule is deleted", lone).click(`id="suspend-all"`).want(200, lone)
	must(s.api.AllowWorkload(t.Context(), "ci.web", ""))
	s.Advance(2 * time.Hour)
	must(s.api.Revoke(t.Context(), api.Revoke{Type: api.RevokeWorkload, Target: "ci.web"}))
	if err := s.Registry.RunChores(t.Context()); err != nil {
		t.Fatal(err)
	}
	b.get("/console/workloads").want(200, "ci.web<", ">revoked<").lacks("ci.web-api") // all instances have ended
	stale.confirm().want(409, "has changed").confirm().want(200, "can join again")
	b.get("/console/workloads").want(200, "No workload is running")
}
