//go:build e2e

package console_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

// A fleet is a registry with a month behind it, and something on every page.
type fleet struct {
	*coretest.Replica
	pipeline registry.Actor
	agents   []string
	user     string // a user_ref
}

var trades = []struct{ id, name, capability string }{
	{"billing-reconciler", "Invoice reconciler", "invoices:read"},
	{"support-triage", "Ticket triage", "tickets:*"},
	{"deploy-bot", "Release manager", "deploy:staging"},
	{"payments-settlement-eu-central-production", "Zespół płatności", "payments:send"},
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{Replica: coretest.New(t, func(o *coretest.Options) {
		o.Issuer = "agents.example.com"
		o.RootRotation = 90 * coretest.Day
		o.AIDTTL = 45 * coretest.Day
	})}
	_, _, err := f.InitCA(t.Context(), f.Admin, api.InitCA{})
	f.OK(err)
	f.pipeline = f.NewCredential(api.Grant{Name: "provisioning pipeline", Role: api.RoleRegistrar, Operator: "Example Corp"})
	f.NewCredential(api.Grant{Name: "billing team", Role: api.RoleManager, AgentPrefix: "billing-", Capabilities: []string{"invoices:*", "reports:read"}})
	for day := range 30 {
		f.Pass(coretest.Day)
		for range 4 + day*7%11 + day/3 {
			f.register()
		}
		for i := range day * 5 % 4 {
			f.End(api.RevokeAgent, f.agents[len(f.agents)-1-i])
		}
	}
	f.addOutsiders()
	f.haveAnIncident()
	return f
}

func (f *fleet) register() {
	trade := trades[len(f.agents)%len(trades)]
	req := coretest.NewHolder(fmt.Sprintf("%s-%03d", trade.id, len(f.agents))).Registration(trade.capability, "reports:read")
	req.Description = aip.Description{Name: trade.name, Operator: "Example Corp"}
	f.OK(f.TryRegister(f.pipeline, req))
	f.agents = append(f.agents, req.AgentID)
}

func (f *fleet) addOutsiders() {
	platform := f.Platform()
	f.AddRule(platform.Rule("prod", "orders:read", "reports:read"))
	for project, instances := range map[string]int{"checkout": 14, "search-indexer": 3, "nightly-export": 1, "legacy-crawler": 2} {
		for range instances {
			f.NewInstance("prod", platform.Token(issuertest.Members{"project": project}))
		}
	}
	staff := platform.Rule("staff")
	staff.Workload = ""
	staff.Grants = api.GrantsOperator
	staff.Role = api.RoleReader
	f.AddRule(staff)
	for _, who := range []string{"on-call@example.com", "auditor@example.com"} {
		token := platform.Token(issuertest.Members{"sub": who, "email": who, "email_verified": true})
		f.Done(f.Login(f.T.Context(), registry.Actor{Address: "192.0.2.7"}, api.Login{Rule: "staff", IdentityToken: token}))
	}
	user, _, err := f.Enrol(f.T.Context(), f.Admin, coretest.NewHolder("approver@example.com").Enrolment())
	f.OK(err)
	f.user = user.UserRef
	f.NewUser("leaver@example.com")
}

func (f *fleet) haveAnIncident() {
	f.Pass(10 * time.Minute)
	f.End(api.RevokeWorkload, "prod.legacy-crawler")
	f.End(api.RevokeUser, "leaver@example.com")
	f.End(api.RevokeAgentKey, f.Record(f.agents[3]).Thumbprint)
	f.Pause(f.agents[1])
	root := f.Active(aip.PurposeRoot).Kid
	f.OK(f.Compromise(root))
	f.ChoresUntil("every AID is signed again", func() bool { return f.SigningKey(root).AIDsToSign == 0 })
	f.Got(f.Correct(f.T.Context(), f.Admin, f.agents[3], api.Correction{Name: new("Settlement"),
		Capabilities: new([]string{"payments:read", "reports:read"}), Reason: "no longer sends money"}))
	f.Pass(time.Minute)
}
