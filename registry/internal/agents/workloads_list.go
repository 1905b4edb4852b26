package agents

import (
	"context"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/store"
)

const (
	shownInstances   = 10
	countedInstances = 500
)

// Workload is the name that instances share.
type Workload struct {
	Name      string
	RevokedAt time.Time   // zero while it may join
	Instances []api.Agent // the first of its active ones
	Active    int64
	More      bool // it has more active instances than were counted
}

// Workloads lists, by name, those that contain search and either are revoked or have an instance that has not ended.
func (s *Search) Workloads(ctx context.Context, search string, page api.Page) (list []Workload, next string, err error) {
	if page.Cursor != "" && !aip.ValidAgentID(page.Cursor) {
		return nil, "", input.ErrCursor
	}
	if err := s.awaitLabels(ctx); err != nil {
		return nil, "", err
	}
	names, err := s.Store.WorkloadNames(ctx, search, page.Cursor, page.Limit+1)
	if err != nil {
		return nil, "", err
	}
	if err := s.Sync(ctx); err != nil {
		return nil, "", err
	}
	names, next = input.CutPage(names, page, func(name string) string { return name })
	list = make([]Workload, len(names))
	for i, name := range names {
		if list[i], err = s.describeWorkload(ctx, name); err != nil {
			return nil, "", err
		}
	}
	return list, next, nil
}

// Workload describes the workload with that name, whether or not it has ever joined.
func (s *Search) Workload(ctx context.Context, name string) (Workload, error) {
	name, err := workloadName("the workload", name)
	if err != nil {
		return Workload{}, err
	}
	if err := s.Sync(ctx); err != nil {
		return Workload{}, err
	}
	return s.describeWorkload(ctx, name)
}

func (s *Search) describeWorkload(ctx context.Context, name string) (Workload, error) {
	w := Workload{Name: name}
	if entry, listed := s.Revocations().Find(aip.WorkloadEntry(name)); listed { // verifiers refuse all its instances
		w.RevokedAt = entry.RevokedAt
		return w, nil
	}
	query := store.AgentQuery{AgentFilter: api.AgentFilter{Workload: name, Status: api.AgentActive}, Now: s.Clock.Now()}
	instances, err := s.Store.Agents(ctx, query, shownInstances)
	if err != nil {
		return w, err
	}
	w.Active = int64(len(instances))
	if w.Active == shownInstances {
		counted, err := s.Store.CountAgentsUpTo(ctx, query, countedInstances+1)
		if err != nil {
			return w, err
		}
		w.Active = min(counted, countedInstances)
		w.More = counted > countedInstances
	}
	w.Instances, err = s.records(ctx, instances...)
	return w, err
}
