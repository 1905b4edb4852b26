package console

import (
	"math"
	"net/url"
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
)

// counted is how far a page counts by itself, so that it stays quick however many match.
const counted = 10_000

// A criterion is one filter of a search, as its form shows it.
type criterion struct {
	Name, Label, Value string
	// Linked ones are set by links from other pages, and the form shows them only then.
	Linked bool
}

var criteria = []criterion{
	{Name: "search", Label: "Id or name contains"}, {Name: "capability", Label: "Capability"}, {Name: "status", Label: "Status"},
	{Name: "operator", Label: "Operator"}, {Name: "expires_before", Label: "Expires before"},
	{Name: "prefix", Label: "Id starts with", Linked: true}, {Name: "registered_by", Label: "Registered by", Linked: true},
	{Name: "signing_key", Label: "Signed by", Linked: true}, {Name: "workload", Label: "Workload", Linked: true},
	{Name: "rule", Label: "Trust rule", Linked: true}, {Name: "unvouched", Label: "Unvouched", Linked: true},
}

// A search is the filters that a page's address has.
type search struct {
	filter   api.AgentFilter
	Criteria []criterion // those that are set
}

func (r *Request) search() (s search, err error) {
	s.filter = api.AgentFilter{Search: r.value("search"), Capability: r.value("capability"), Status: api.AgentStatus(r.value("status")),
		Operator: r.value("operator"), Prefix: r.value("prefix"), RegisteredBy: r.value("registered_by"), SigningKey: r.value("signing_key"),
		Workload: r.value("workload"), Rule: r.value("rule"), Unvouched: r.value("unvouched") != ""}
	s.filter.ExpiresBefore, err = r.date("expires_before")
	for _, c := range criteria {
		c.Value = r.value(c.Name)
		if c.Value != "" {
			s.Criteria = append(s.Criteria, c)
		}
	}
	return s, err
}

// On returns the address of a page with the same filters.
func (s search) On(path string) string {
	query := url.Values{}
	for _, c := range s.Criteria {
		query.Set(c.Name, c.Value)
	}
	return path + "?" + query.Encode()
}

type agentsView struct {
	Search   search
	Agents   []agentView
	Next     string
	Count    int64
	More     bool // than Count
	Filtered bool
	Statuses []api.AgentStatus
	Changed  int64 // by the form that led here
}

func (c *Console) agents(r *Request) error {
	s, err := r.search()
	if err != nil {
		return err
	}
	list, err := c.registry.Agents(r.ctx(), s.filter, r.page())
	if err != nil {
		return err
	}
	v := agentsView{Search: s, Agents: viewAgents(list.Agents), Next: list.NextCursor, Count: int64(len(list.Agents)),
		Filtered: len(s.Criteria) > 0 || r.value("cursor") != "",
		Statuses: []api.AgentStatus{api.AgentActive, api.AgentSuspended, api.AgentRevoked, api.AgentExpired}}
	v.Changed, _ = strconv.ParseInt(r.value("changed"), 10, 64) // zero unless a form led here
	if list.NextCursor != "" || r.value("cursor") != "" {
		if v.Count, v.More, err = c.countAgents(r, s.filter); err != nil {
			return err
		}
	}
	return c.show(r, page{name: "agents", Title: "Agents", Section: "agents", Data: v})
}

func (c *Console) countAgents(r *Request, filter api.AgentFilter) (n int64, more bool, err error) {
	if filter == (api.AgentFilter{Status: filter.Status}) { // the registry keeps these sums
		stats, err := c.registry.Stats(r.ctx())
		a := stats.Agents
		return map[api.AgentStatus]int64{"": a.Active + a.Suspended + a.Revoked + a.Expired,
			api.AgentActive: a.Active, api.AgentSuspended: a.Suspended, api.AgentRevoked: a.Revoked, api.AgentExpired: a.Expired}[filter.Status], false, err
	}
	if r.value("count") != "" {
		n, err = c.registry.CountAgents(r.ctx(), filter, math.MaxInt64)
		return n, false, err
	}
	n, err = c.registry.CountAgents(r.ctx(), filter, counted+1)
	return min(n, counted), n > counted, err
}
