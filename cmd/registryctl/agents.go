package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

type agentsCmd struct {
	Register  agentsRegister  `cmd:"" help:"Register an agent, and print its AID." example:"registryctl agents register billing-bot --key agent.pem --capability invoices:read --out aid.json"`
	Join      agentsJoin      `cmd:"" help:"Become an agent with a pod's or a CI job's own identity token." example:"registryctl agents join --rule ci  # in GitHub Actions\nregistryctl agents join --rule prod --identity-token-file /var/run/secrets/agentroot/token --out aid.json --keep-alive"`
	List      agentsList      `cmd:"" help:"Find agents." example:"registryctl agents list --status active --expires-before 30d"`
	Show      agentsShow      `cmd:"" help:"Show an agent, or fetch its current AID." example:"registryctl agents show billing-bot\nregistryctl agents show billing-bot --out aid.json"`
	Update    agentsUpdate    `cmd:"" help:"Correct an agent's AID. Its older AIDs and its tokens stop passing." example:"registryctl agents update billing-bot --name 'Billing bot' --capability invoices:read --capability invoices:write"`
	Renew     agentsRenew     `cmd:"" help:"Give an agent an AID with new dates." example:"registryctl agents renew billing-bot --key agent.pem --out aid.json\nregistryctl agents renew billing-bot  # as an admin"`
	RotateKey agentsRotateKey `cmd:"" help:"Move an agent to a new key." example:"registryctl agents rotate-key billing-bot --key agent.pem --new-key next.pem\nregistryctl agents rotate-key billing-bot --new-key next.pub  # as an admin"`
	Suspend   agentsSuspend   `cmd:"" help:"Have an agent, or all that match, refused until reinstated." example:"registryctl agents suspend billing-bot --reason 'under review'\nregistryctl agents suspend --capability payments:send --dry-run"`
	Reinstate agentsReinstate `cmd:"" help:"End an agent's suspension, or vouch for one that a restore could not." example:"registryctl agents reinstate billing-bot"`
	Revoke    agentsRevoke    `cmd:"" help:"Revoke an agent for good." example:"registryctl agents revoke billing-bot --reason private_key_compromise"`
	Retire    agentsRetire    `cmd:"" help:"Revoke an agent for good, with its own key." example:"registryctl agents retire billing-bot --key agent.pem"`
	Import    agentsImport    `cmd:"" help:"Register the agents in a CSV, JSON or JSON Lines file." example:"registryctl agents import agents.csv --dry-run\nregistryctl agents import agents.csv --metadata-column team --ignore-column notes --encoding windows-1250\nregistryctl agents import agents.csv --update --dry-run"`
	Export    agentsExport    `cmd:"" help:"Write agents to a file that import reads." example:"registryctl agents export --out agents.csv\nregistryctl agents export --prefix billing- --format jsonl"`
}

type agentFilter struct {
	Search        string          `placeholder:"TEXT" help:"Only agents with this in their id or their name, in any case."`
	Capability    string          `placeholder:"SCOPE" help:"Only agents that have this scope, by name or under a wildcard. pay:* does not find pay:send."`
	Status        api.AgentStatus `enum:"active,suspended,revoked,expired," default:"" placeholder:"STATUS" help:"Only agents that are active, suspended, revoked or expired."`
	Prefix        string          `placeholder:"TEXT" help:"Only ids that start so."`
	Operator      string          `placeholder:"NAME" help:"Only this operator's agents, and those that its credentials registered."`
	RegisteredBy  string          `placeholder:"ID" help:"Only agents that this credential registered: its id or its name."`
	SigningKey    string          `placeholder:"KID" help:"Only AIDs that this key signed."`
	ExpiresBefore moment          `placeholder:"TIME" help:"Only AIDs that expire before a date, or within a time such as 30d."`
	Unvouched     bool            `help:"Only agents that a restore could not vouch for."`
	Workload      string          `placeholder:"NAME" help:"Only this workload's instances. Those that have ended show with --status expired or revoked."`
	Rule          string          `placeholder:"NAME" help:"Only agents that joined under this trust rule, likewise."`
}

func (f agentFilter) query() api.AgentFilter {
	return api.AgentFilter{Status: f.Status, Prefix: f.Prefix, Operator: f.Operator, RegisteredBy: f.RegisteredBy,
		SigningKey: f.SigningKey, ExpiresBefore: f.ExpiresBefore.ahead(), Unvouched: f.Unvouched, Workload: f.Workload, Rule: f.Rule,
		Search: f.Search, Capability: f.Capability}
}

type agentsList struct {
	Filter agentFilter `embed:""`
	Limit  uint        `placeholder:"N" help:"Show at most this many. Default: all."`
	Count  bool        `help:"Print only how many match."`
}

func (l *agentsList) Run(ctx context.Context, a *app, c *connection) error {
	if l.Count {
		count, err := c.CountAgents(ctx, l.Filter.query())
		if err != nil {
			return err
		}
		return a.result(map[string]int64{"count": count}, "%d", count)
	}
	agents, err := collect(c.Agents(ctx, l.Filter.query()), l.Limit)
	if err != nil {
		return err
	}
	return list(a, "agents", agents, "ID,STATUS,EXPIRES,OPERATOR,NAME,CAPABILITIES", func(agent api.Agent) []string {
		if agent.Unvouched {
			agent.Status += ", unvouched"
		}
		aid, err := aip.ParseAID(agent.AID)
		if err != nil { // one damaged record must not hide the others
			return []string{agent.AgentID, string(agent.Status), "unreadable"}
		}
		return []string{agent.AgentID, string(agent.Status), stamp(aid.ExpiresAt), clip(aid.Operator), clip(aid.Name), clip(strings.Join(aid.Capabilities, " "))}
	})
}

func clip(text string) string {
	const most = 40
	if runes := []rune(text); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return text
}

type agentsShow struct {
	ID   string  `arg:"" help:"The agent's id."`
	AID  bool    `name:"aid" xor:"aid" help:"Print the AID alone."`
	Out  outFile `xor:"out" placeholder:"FILE" help:"Save the AID to a file."`
	Keys bool    `xor:"aid,out" help:"List every key that the agent ever had."`
}

func (s *agentsShow) Run(ctx context.Context, a *app, c *connection) error {
	if s.Keys {
		keys, err := collect(c.AgentKeys(ctx, s.ID), 0)
		if err != nil {
			return err
		}
		return list(a, "keys", keys, "THUMBPRINT,CURVE,FROM,STATUS", func(key api.AgentKey) []string {
			return []string{key.Thumbprint, key.PublicKey.Crv, stamp(key.ValidFrom), string(key.Status)}
		})
	}
	if s.AID || s.Out != "" {
		document, err := c.AID(ctx, s.ID)
		if err != nil {
			return err
		}
		if err = s.Out.saveJSON(document); err == nil && !s.Out.isStdout() {
			note("Saved the AID to %s.", s.Out)
		}
		return err
	}
	agent, err := c.Agent(ctx, s.ID)
	if err != nil {
		return err
	}
	if a.JSON {
		return printJSON(agent)
	}
	aid, err := aip.ParseAID(agent.AID)
	if err != nil {
		return err
	}
	pairs := []string{"Agent", agent.AgentID, "Status", string(agent.Status), "Workload", aid.Workload, "Rule", agent.Rule,
		"Name", aid.Name, "Description", aid.Summary,
		"Operator", aid.Operator, "Control", aid.Control(), "Capabilities", strings.Join(aid.Capabilities, " "), "Metadata", string(aid.Metadata),
		"Issued", dated(aid.IssuedAt), "Expires", dated(aid.ExpiresAt), "Revision", strconv.FormatInt(aid.Revision, 10),
		"Issuer", aid.Issuer, "Signing key", aid.RegistryKeyID, "SPIFFE ID", agent.SPIFFEID}
	if agent.Unvouched {
		pairs = append(pairs, "Unvouched", "A restore could not tell whether it was revoked: find out, and revoke or reinstate it")
	}
	label := "Agent's keys"
	if agent.OlderKeys > 0 {
		pairs = append(pairs, label, plural(agent.OlderKeys, "older key")+", which --keys lists")
		label = ""
	}
	for _, key := range agent.KeyHistory {
		pairs = append(pairs, label, fmt.Sprintf("%s  %s from %s, %s", key.Thumbprint, key.PublicKey.Crv, stamp(key.ValidFrom), key.Status))
		label = ""
	}
	return fields(pairs...)
}
