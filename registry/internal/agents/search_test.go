package agents_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestSearchAndBulkRevocation(t *testing.T) {
	t.Parallel()
	const operator = "50% & co"
	r := coretest.New(t, coretest.AIDLife(time.Hour))
	r.NewAgent("old")
	r.Pass(time.Hour)
	cutoff := r.Now().Add(time.Minute)
	ci := r.NewCredential(api.Grant{Operator: operator})
	for _, id := range []string{"a_1", "A_2", "ab", "b"} {
		req := coretest.NewHolder(id).Registration()
		if id != "a_1" {
			req.Operator = operator
		}
		r.OK(r.TryRegister(ci, req))
	}
	aid, _ := aip.ParseAID(r.NewAgent("held").Record.AID)
	r.Pause("held")
	for filter, want := range map[api.AgentFilter]string{
		{}:                                "[a_1 A_2 ab b held old]",
		{Prefix: "A_"}:                    "[a_1 A_2]",
		{Prefix: "%"}:                     "[]",
		{Status: api.AgentExpired}:        "[old]",
		{Status: api.AgentSuspended}:      "[held]",
		{Status: api.AgentActive}:         "[a_1 A_2 ab b]",
		{Operator: operator, Prefix: "a"}: "[a_1 A_2 ab]",
		{Operator: "' OR ''='"}:           "[]",
		{RegisteredBy: ci.Credential.ID}:  "[a_1 A_2 ab b]",
		{SigningKey: aid.RegistryKeyID}:   "[a_1 A_2 ab b held old]",
		{SigningKey: "none"}:              "[]",
		{ExpiresBefore: cutoff}:           "[old]",
	} {
		r.Is(fmt.Sprintf("%+v", filter), r.Search(filter), want)
	}
	bulk := func(req api.Revoke) string {
		req.Type = api.RevokeAgents
		out, err := r.TryRevoke(req)
		r.OK(err)
		return fmt.Sprint(out.Revoked, out.Count, out.AgentIDs)
	}
	r.Is("a dry run", bulk(api.Revoke{Prefix: "a", DryRun: true}), "false 3 [a_1 A_2 ab]")
	r.Is("revoked", r.Search(api.AgentFilter{Status: api.AgentRevoked}), "[]")
	r.Is("by prefix and operator", bulk(api.Revoke{Prefix: "a_", Operator: operator}), "true 2 [a_1 A_2]")
	r.Is("by credential", bulk(api.Revoke{RegisteredBy: ci.Credential.ID}), "true 2 [ab b]")
	r.Is("a repeat", bulk(api.Revoke{RegisteredBy: ci.Credential.ID}), "true 0 []")
	r.Is("listed", len(r.List(registry.FullList).Agents), 5)
	r.Is("counts", r.Totals().Agents, api.AgentCounts{Suspended: 1, Revoked: 4, Expired: 1})
}

func TestSearchByNameAndCapability(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	grants := map[string]string{"all": "*", "exact": "pay:send", "odd": "pay:**", "other": "pay:sender", "wild": "pay:*"}
	for id, capability := range grants {
		req := coretest.NewHolder(id).Registration(capability)
		req.Name = map[string]string{"exact": "Zespół Płatności", "odd": `100% a_b \`}[id]
		req.Metadata = []byte(`{"name": "decoy", "capabilities": ["decoy"]}`)
		r.OK(r.TryRegister(r.Admin, req))
	}
	for filter, want := range map[api.AgentFilter]string{
		{Search: "L"}:                             "[all wild]",
		{Search: "ÓŁ PŁAT"}:                       "[exact]",
		{Search: "%"}:                             "[odd]",
		{Search: "_"}:                             "[odd]",
		{Search: `\`}:                             "[odd]",
		{Search: "decoy"}:                         "[]",
		{Capability: "pay:send"}:                  "[all exact wild]",
		{Capability: "pay:*"}:                     "[all wild]",
		{Capability: "decoy"}:                     "[all]",
		{Capability: "pay:send", Search: "act"}:   "[exact]",
		{Capability: "pay:send", Prefix: "W"}:     "[wild]",
		{Search: "L", RegisteredBy: "admin"}:      "[all wild]",
		{Search: "L", Status: api.AgentSuspended}: "[]",
	} {
		found := r.Search(filter)
		r.Is(fmt.Sprintf("%+v", filter), found, want)
		count, err := r.CountAgents(t.Context(), filter, 2)
		r.OK(err)
		r.Is("the count, up to two", count, min(len(found), 2))
	}
	r.Refused(coretest.Err(r.CountAgents(t.Context(), api.AgentFilter{Capability: "a b"}, 1)), registry.Invalid, "invalid_request", "capability")

	r.Got(r.Correct(t.Context(), r.Admin, "exact", api.Correction{Name: new("Billing"), Capabilities: new([]string{})}))
	r.Is("by the old name", r.Search(api.AgentFilter{Search: "płat"}), "[]")
	r.Is("by the old capability", r.Search(api.AgentFilter{Capability: "pay:send"}), "[all wild]")

	r.Pass(0) // so this replica knows that the labels are current, and only one that starts later looks again
	db := r.DB()
	db.SQL(`UPDATE agents SET aid = 'junk' WHERE id = 'odd';
		UPDATE agents SET aid = convert_to('{"name": "a\u0000", "capabilities": ["\u0000"]}', 'UTF8') WHERE id = 'other';
		DELETE FROM agent_labels; UPDATE labelled SET size = 0`) // as after an upgrade
	r.Sibling().ChoresUntil("every agent has its label", func() bool { return db.Count("agent_labels") == len(grants) })
	r.Is("beside edited AIDs", r.Search(api.AgentFilter{Search: "o"}), "[odd other]")
	restored := r.Restored(r.BackUp())
	r.Is("after a restore", restored.Search(api.AgentFilter{Search: "billing"}), "[exact]")
	r.Is("the correction, after a restore", fmt.Sprintf("%s", *restored.Audit(api.EventFilter{Type: "agent.corrected"})[0].Changes),
		`[{capabilities ["pay:send"] []} {name "Zespół Płatności" "Billing"}]`)
}

func TestASearchFindsMatchesThatLieFarOn(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	r.NewAgent("a")
	r.DB().SQL(`INSERT INTO agents SELECT 'a-' || i, 'a-' || i, version, status, held, aid, revision, signing_key, damaged, log_index,
		expires_at, needed_until, keys, key_deadline, operator, registered_by, request_hash FROM agents, generate_series(1, 1100) AS i`)
	ci := r.NewCredential(api.Grant{})
	for _, id := range []string{"z-3", "Z-1", "a-0", "z-2"} {
		r.OK(r.TryRegister(ci, coretest.NewHolder(id).Registration("pay")))
	}
	for _, filter := range []api.AgentFilter{{RegisteredBy: ci.Credential.ID}, {Capability: "pay"}, {Capability: "pay", Status: api.AgentActive}} {
		var ids []string
		for page := (api.Page{Limit: 2}); ; {
			list, err := r.Agents(t.Context(), filter, page)
			r.OK(err)
			for _, agent := range list.Agents {
				ids = append(ids, agent.AgentID)
			}
			page.Cursor = list.NextCursor
			if page.Cursor == "" {
				break
			}
		}
		r.Is(fmt.Sprintf("%+v", filter), ids, "[a-0 Z-1 z-2 z-3]")
	}
}
