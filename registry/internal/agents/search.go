package agents

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Search finds agents and workloads.
type Search struct {
	*Service

	labelling sync.Mutex
}

// Agents searches, in the order of ids.
func (s *Search) Agents(ctx context.Context, filter api.AgentFilter, page api.Page) (api.AgentList, error) {
	if page.Cursor != "" && !aip.ValidAgentID(page.Cursor) {
		return api.AgentList{}, input.ErrCursor
	}
	if err := s.Sync(ctx); err != nil {
		return api.AgentList{}, err
	}
	query, err := s.query(ctx, filter)
	if err != nil {
		return api.AgentList{}, err
	}
	query.After = page.Cursor
	agents, err := s.Store.Agents(ctx, query, page.Limit+1)
	if err != nil {
		return api.AgentList{}, err
	}
	var list api.AgentList
	agents, list.NextCursor = input.CutPage(agents, page, func(a *store.Agent) string { return strings.ToLower(a.ID) })
	list.Agents, err = s.found(ctx, agents)
	return list, err
}

// CountAgents counts the agents that match, and stops at most.
func (s *Search) CountAgents(ctx context.Context, filter api.AgentFilter, most int64) (int64, error) {
	query, err := s.query(ctx, filter)
	if err != nil {
		return 0, err
	}
	return s.Store.CountAgentsUpTo(ctx, query, most)
}

// query refuses a filter that could name nobody, since its empty result would pass for a clean one.
func (s *Search) query(ctx context.Context, filter api.AgentFilter) (_ store.AgentQuery, err error) {
	query := store.AgentQuery{AgentFilter: filter, Now: s.Clock.Now()}
	if !slices.Contains([]api.AgentStatus{"", api.AgentActive, api.AgentSuspended, api.AgentRevoked, api.AgentExpired}, filter.Status) {
		return query, refusal.Invalidf("status must be active, suspended, revoked or expired")
	}
	if err := cmp.Or(input.Text("search", filter.Search, 256), input.Word("capability", cmp.Or(filter.Capability, "*"), 128)); err != nil {
		return query, err
	}
	if filter.Workload != "" {
		if query.Workload, err = workloadName("workload", filter.Workload); err != nil {
			return query, err
		}
	}
	if filter.Rule != "" {
		if err := s.Trust.CheckKnown(ctx, filter.Rule); err != nil {
			return query, err
		}
	}
	if query.RegisteredBy, err = s.Access.CredentialID(ctx, "registered_by", filter.RegisteredBy); err != nil {
		return query, err
	}
	if query.NeedsLabels() {
		return query, s.awaitLabels(ctx)
	}
	return query, nil
}
