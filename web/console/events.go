package console

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// signedAgain comes once for each agent when a root ends, and would bury every other event.
const signedAgain = "agent.signed_again"

type eventsView struct {
	Events   []eventView
	Next     string
	Filtered bool
	Hiding   bool // events of signedAgain are left out, and not counted
}

type eventView struct {
	api.Event
	Who     string
	Link    string // to the subject, or to the agents concerned
	Changed []changeView
	Folded  int64 // events of signedAgain between this one and the one above
}

// Above is the number of the event that is shown above this one.
func (e eventView) Above() int64 { return e.Seq + e.Folded + 1 }

type changeView struct{ Member, Old, New string }

func (c *Console) events(r *Request, filter api.EventFilter, page api.Page) (eventsView, error) {
	list, err := c.registry.Events(r.ctx(), filter, page)
	if err != nil {
		return eventsView{}, err
	}
	v, names := eventsView{Next: list.NextCursor}, map[string]string{}
	for _, e := range list.Events {
		if names[e.Actor] == "" {
			if names[e.Actor], err = c.registry.ActorName(r.ctx(), e.Actor); err != nil {
				return v, err
			}
		}
		v.Events = append(v.Events, eventView{Event: e, Who: names[e.Actor], Link: linkOf(e), Changed: viewChanges(e.Changes)})
	}
	return v, nil
}

func linkOf(e api.Event) string {
	switch family, _, _ := strings.Cut(e.Type, "."); family {
	case "agent":
		return "agents/" + url.PathEscape(e.Subject)
	case "workload":
		return "workloads?search=" + url.QueryEscape(e.Subject)
	case "user":
		return "users?search=" + url.QueryEscape(e.Subject)
	case "credential":
		return "agents?registered_by=" + url.QueryEscape(e.Subject)
	case "rule":
		return "agents?rule=" + url.QueryEscape(strings.TrimPrefix(e.Subject, "rule:"))
	case "key":
		return "keys"
	}
	return ""
}

// viewChanges shows text without its quotes, and of capabilities only those that went or came.
func viewChanges(changes *api.Changes) (views []changeView) {
	plain := func(value []byte) (text string) {
		if strictjson.Unmarshal(value, &text) != nil {
			return string(value)
		}
		return text
	}
	for _, change := range *cmp.Or(changes, &api.Changes{}) {
		v := changeView{Member: change.Member, Old: plain(change.Old), New: plain(change.New)}
		var before, after []string
		if change.Member == "capabilities" && strictjson.Unmarshal(change.Old, &before) == nil && strictjson.Unmarshal(change.New, &after) == nil {
			v.Old = onlyIn(before, after)
			v.New = onlyIn(after, before)
		}
		views = append(views, v)
	}
	return views
}

func onlyIn(these, others []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(these), func(word string) bool { return slices.Contains(others, word) }), " ")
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
	filter := api.EventFilter{Agent: r.value("agent"), Actor: r.value("actor"), Person: r.value("person"), Type: r.value("type"), Since: since, Until: until}
	filtered := filter != api.EventFilter{}
	if filter.Agent == "" && filter.Type == "" {
		filter.Except = signedAgain
	}
	stats, err := c.registry.Stats(r.ctx()) // first, so that an event which comes meanwhile is not counted as folded
	if err != nil {
		return err
	}
	v, err := c.events(r, filter, r.page())
	if err != nil {
		return err
	}
	v.Filtered = filtered
	v.Hiding = filtered && filter.Except != ""
	if !filtered {
		above, err := strconv.ParseInt(r.value("cursor"), 10, 64)
		if err != nil { // the first page
			above = stats.Events
		}
		countFolded(v.Events, min(above, stats.Events))
	}
	return c.show(r, page{name: "audit", Title: "Audit trail", Section: "audit", Data: v})
}

// countFolded goes by the events' numbers, which have no gaps. above is the number before which the page starts.
func countFolded(events []eventView, above int64) {
	for i, e := range events {
		events[i].Folded = max(above-e.Seq-1, 0)
		above = e.Seq
	}
}
