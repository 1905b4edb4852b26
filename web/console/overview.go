package console

import (
	"cmp"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

const expiringSoon = 30 * day

type overviewView struct {
	Stats     api.Stats
	Empty     bool
	Unvouched int64
	Chart     chart
	Expiring  []agentView
	Horizon   time.Time // of what counts as expiring
	Keys      []keyGroup
}

func (c *Console) overview(r *Request) (err error) {
	now := c.now()
	v := overviewView{Horizon: now.Add(expiringSoon + day)}
	i := slices.IndexFunc(spans, func(s span) bool { return s.Name == cmp.Or(r.value("span"), "30d") })
	if i < 0 {
		return errNoPage
	}
	if v.Stats, err = c.registry.Stats(r.ctx()); err != nil {
		return err
	}
	if v.Unvouched, err = c.registry.CountAgents(r.ctx(), api.AgentFilter{Unvouched: true}, 1); err != nil {
		return err
	}
	activity, err := c.registry.Activity(r.ctx(), spans[i].start(now))
	if err != nil {
		return err
	}
	expiring, err := c.registry.ExpiringAgents(r.ctx(), expiringSoon, 6)
	if err != nil {
		return err
	}
	keys, err := c.registry.Keys(r.ctx())
	if err != nil {
		return err
	}
	v.Empty, v.Chart = v.Stats.Agents == api.AgentCounts{}, newChart(spans[i], now, activity)
	v.Expiring, v.Keys = viewAgents(expiring), groupKeys(keys, now)
	return c.show(r, page{name: "overview", Title: "Overview", Section: "overview", Data: v})
}
