package console_test

import (
	"slices"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
)

func TestTheTrailAndTheListAfterAnIncident(t *testing.T) {
	s := newSite(t)
	for _, id := range []string{"Keyless", "fixed", "gone", "other"} {
		s.register(id, aip.Description{Name: "Old name"}, "read", "write")
	}
	must(s.api.CorrectAgent(t.Context(), "fixed", api.Correction{Name: new(""), Operator: new("Acme"), Capabilities: new([]string{"read", "pay"})}))
	key := must(s.Registry.Agent(t.Context(), "keyless")).Thumbprint
	session := harness.Target(api.RevokeSession)
	for kind, target := range map[string]string{api.RevokeAgentKey: key, api.RevokeAgent: "gone", api.RevokeSession: session} {
		must(s.api.Revoke(t.Context(), api.Revoke{Type: kind, Target: target, Reason: "lost " + kind}))
	}
	root := s.kids("root", "active")[0]
	must(s.api.RevokeKey(t.Context(), api.RevokeKey{Kid: root}))
	b := s.signIn(s.Admin)

	const subjects = `<p><a href="\./agents/([^"]*)"`
	trail := b.await("/console/audit", "3 AIDs signed again").lacks(`data-type="agent.signed_again"`).
		want(200, "<b>capabilities</b> <del>write</del> <ins>pay</ins>", "<b>name</b> <del>Old name</del></p>", "<b>operator</b> <ins>Acme</ins>")
	if got := trail.click(`· <a`).all(subjects); !slices.Equal(slices.Sorted(slices.Values(got)), []string{"Keyless", "fixed", "other"}) {
		t.Errorf("the folded events are about %q", got)
	}
	b.get("/console/audit?actor=registry").want(200, "This leaves out").lacks(`data-type="agent.signed_again"`)
	b.get("/console/audit?agent=fixed").want(200, `data-type="agent.signed_again"`)

	b.get("/console/").want(200).lacks("could not vouch")
	must(s.database().Exec(t.Context(), `UPDATE agents SET unvouched = true WHERE id = 'other'`))
	b.get("/console/").click(`id="unvouched"`).want(200, "<b>1 agent</b>", ">other</a>")

	b.get("/console/revocations?kind=revoked_agent_keys").want(200, key, `of the agent <a href="./agents/Keyless">`)
	for query, want := range map[string][]string{
		"kind=revoked_keys":                  {"Signing key"},
		"kind=workloads":                     nil,
		"search=KEYL":                        {"Agent", "Agent key"},
		"search=keyless&kind=revoked_agents": {"Agent"},
		"search=" + key[3:20]:                {"Agent key"},
		"search=lost+sess":                   {"Session"},
		"search=%25":                         nil,
	} {
		got := b.get("/console/revocations?" + query).want(200).all(`data-label="Kind" class="tight">([^<]*)`)
		if !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			t.Errorf("%s lists %q, want %q", query, got, want)
		}
	}
}
