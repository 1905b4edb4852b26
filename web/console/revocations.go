package console

import (
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry"
)

// A kind of entry is a list, or workloads, whose entries are among the agents'.
type kind struct {
	List aip.ListName
	Name string
}

const workloadEntries = "workloads"

var kinds = []kind{
	{aip.RevokedAgents, "Agent"}, {workloadEntries, "Workload"}, {aip.RevokedAgentKeys, "Agent key"}, {aip.SupersededAIDs, "Older AIDs"},
	{aip.RevokedTokens, "Token"}, {aip.RevokedSessions, "Session"}, {aip.RevokedDelegations, "Delegation"}, {aip.RevokedUsers, "User"},
	{aip.RevokedKeys, "Signing key"},
}

func kindName(list aip.ListName) string {
	if i := slices.IndexFunc(kinds, func(k kind) bool { return k.List == list }); i >= 0 {
		return kinds[i].Name
	}
	return ""
}

type revocationsView struct {
	Entries  []revocationView
	Next     string
	Version  int64
	Kinds    []kind
	Filtered bool
}

type revocationView struct {
	registry.FoundRevocation
	Kind string
}

func (c *Console) revocations(r *Request) error {
	filter := registry.RevocationFilter{Search: r.value("search")}
	switch list := aip.ListName(r.value("kind")); {
	case list == workloadEntries:
		filter.Workloads = true
	case list == "" || kindName(list) != "":
		filter.List = list
	default:
		return refuse(registry.Invalid, "invalid_request", "`kind` is not a kind of entry: choose one in the form")
	}
	entries, next, err := c.registry.FindRevocations(r.ctx(), filter, r.page())
	if err != nil {
		return err
	}
	stats, err := c.registry.Stats(r.ctx())
	if err != nil {
		return err
	}
	v := revocationsView{Next: next, Version: stats.ListVersion, Kinds: kinds, Filtered: filter != registry.RevocationFilter{}}
	for _, e := range entries {
		view := revocationView{FoundRevocation: e, Kind: kindName(e.List)}
		if e.Workload() != "" {
			view.Kind = kindName(workloadEntries)
		}
		v.Entries = append(v.Entries, view)
	}
	return c.show(r, page{name: "revocations", Title: "Revocations", Section: "revocations", Data: v})
}
