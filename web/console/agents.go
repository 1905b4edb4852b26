package console

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// An agentView is a record with its AID read. One that is unreadable still shows, so that it can be revoked.
type agentView struct {
	api.Agent
	Claims aip.AID
}

func viewAgent(agent api.Agent) agentView {
	v := agentView{Agent: agent}
	_ = strictjson.Unmarshal(agent.AID, &v.Claims)
	return v
}

func viewAgents(agents []api.Agent) (views []agentView) {
	for _, agent := range agents {
		views = append(views, viewAgent(agent))
	}
	return views
}

func (r *Request) page() api.Page { return api.Page{Cursor: r.value("cursor"), Limit: pageSize} }

// date reads a day, as a date field sends it.
func (r *Request) date(name string) (time.Time, error) {
	t, err := time.Parse(time.DateOnly, r.value(name))
	if err != nil && r.value(name) != "" {
		return t, refuse(registry.Invalid, "invalid_request", "`%s` must be a date, such as 2030-01-31", name)
	}
	if err == nil && t.IsZero() { // to a filter, the zero time is no bound at all
		return t.Add(time.Nanosecond), nil
	}
	return t, nil
}

// findAgent works with the signer down too: a lookup then fails for an AID that is due to be signed again, and a search does not.
func (c *Console) findAgent(r *Request) (api.Agent, error) {
	agent, err := c.registry.Agent(r.ctx(), r.Target)
	if err != nil && registry.Explain(err).Code == "signer_unavailable" {
		list, _ := c.registry.Agents(r.ctx(), api.AgentFilter{Prefix: r.Target}, api.Page{Limit: 1})
		if len(list.Agents) == 1 && strings.EqualFold(list.Agents[0].AgentID, r.Target) {
			return list.Agents[0], nil
		}
	}
	return agent, err
}

type agentDetail struct {
	agentView
	Document, Metadata string
	Proof              proofView
	History            eventsView
}

func (c *Console) agent(r *Request) error {
	agent, err := c.findAgent(r)
	if err != nil {
		return err
	}
	v := agentDetail{agentView: viewAgent(agent), Document: indent(agent.AID)}
	v.Metadata, v.Proof = indent(v.Claims.Metadata), c.prove(r.ctx(), v.agentView)
	if r.admin() {
		if v.History, err = c.events(r, api.EventFilter{Agent: agent.AgentID}, api.Page{Limit: 10}); err != nil {
			return err
		}
	}
	return c.show(r, page{name: "agent", Title: agent.AgentID, Section: "agents", Data: v})
}

// indent lays JSON out for reading, with the characters that would hide or reorder text as escapes.
func indent(document []byte) string {
	if laidOut, err := strictjson.Indent(json.RawMessage(document)); err == nil && len(document) > 0 {
		document = laidOut
	}
	return strings.TrimSpace(string(terminal.SafeJSON(document)))
}
