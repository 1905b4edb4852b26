package console

import (
	"cmp"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

type eventsView struct {
	Events   []eventView
	Next     string
	Filtered bool
}

type eventView struct {
	api.Event
	Who     string
	OfAgent bool
}

func (c *Console) events(r *Request, filter api.EventFilter, page api.Page) (eventsView, error) {
	list, err := c.registry.Events(r.ctx(), filter, page)
	if err != nil {
		return eventsView{}, err
	}
	v, names := eventsView{Next: list.NextCursor, Filtered: filter != api.EventFilter{}}, map[string]string{}
	for _, e := range list.Events {
		if names[e.Actor] == "" {
			if names[e.Actor], err = c.registry.ActorName(r.ctx(), e.Actor); err != nil {
				return v, err
			}
		}
		v.Events = append(v.Events, eventView{e, names[e.Actor], strings.HasPrefix(e.Type, "agent.")})
	}
	return v, nil
}

func (c *Console) audit(r *Request) error {
	since, badSince := r.date("since")
	until, badUntil := r.date("until")
	if err := cmp.Or(badSince, badUntil); err != nil {
		return err
	}
	if !until.IsZero() {
		until = until.Add(day) // a person means that day too
	}
	v, err := c.events(r, api.EventFilter{Agent: r.value("agent"), Actor: r.value("actor"), Type: r.value("type"), Since: since, Until: until}, r.page())
	if err != nil {
		return err
	}
	return c.show(r, page{name: "audit", Title: "Audit trail", Section: "audit", Data: v})
}

var kinds = map[aip.ListName]string{
	aip.RevokedAgents: "Agent", aip.RevokedTokens: "Token", aip.RevokedSessions: "Session", aip.RevokedAgentKeys: "Agent key",
	aip.RevokedKeys: "Signing key", aip.RevokedDelegations: "Delegation", aip.RevokedUsers: "User", aip.SupersededAIDs: "Older AIDs",
}

type revocationsView struct {
	Entries []revocationView
	Next    string
	Stats   api.Stats
}

type revocationView struct {
	aip.Revocation
	Kind    string
	OfAgent bool
}

func (c *Console) revocations(r *Request) error {
	entries, next, err := c.registry.RecentRevocations(r.ctx(), r.page())
	if err != nil {
		return err
	}
	v := revocationsView{Next: next}
	if v.Stats, err = c.registry.Stats(r.ctx()); err != nil {
		return err
	}
	for _, e := range entries {
		v.Entries = append(v.Entries, revocationView{e, kinds[e.List], e.List == aip.RevokedAgents || e.List == aip.SupersededAIDs})
	}
	return c.show(r, page{name: "revocations", Title: "Revocations", Section: "revocations", Data: v})
}
