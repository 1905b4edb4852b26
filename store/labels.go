package store

import (
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// A label is what searches need of an agent's AID.
type label struct {
	ID           string   `json:"id"`
	Name         string   `json:"name"`
	Capabilities []string `json:"capabilities"`
	Workload     string   `json:"workload"`
}

// scanLabel leaves out what an edited AID holds that the table would refuse. One row must not stop every search.
func scanLabel(row pgx.CollectableRow) (label, error) {
	var a Agent
	if err := row.Scan(&a.ID, &a.RegisteredBy, &a.AID); err != nil {
		return label{}, err
	}
	var aid label
	_ = strictjson.Unmarshal(a.AID, &aid)
	unfit := func(text string) bool { return len(text) > 2000 || strings.ContainsRune(text, 0) }
	if unfit(aid.Name) {
		aid.Name = ""
	}
	return label{ID: a.ID, Name: strings.ToLower(aid.Name), Capabilities: slices.DeleteFunc(aid.Capabilities, unfit), Workload: a.Workload()}, nil
}

// Labelled returns how many of the journal's events searches have taken in, and how many there are.
func (s *Store) Labelled(ctx context.Context) (done, size int64, err error) {
	sizes, err := one(ctx, s.core, pgx.RowTo[[2]int64], `SELECT ARRAY[labelled.size, head.size] FROM labelled, head`)
	return sizes[0], sizes[1], err
}

// Label takes in the events from start up to, and without, end. It does nothing if another replica has done so meanwhile.
func (s *Store) Label(ctx context.Context, start, end int64) error {
	// These two types come a million at a time, and change no label.
	labels, err := all(ctx, s.core, scanLabel, `SELECT id, registered_by, aid FROM agents WHERE id = ANY(ARRAY(
		SELECT lower(subject) FROM journal WHERE seq >= $1 AND seq < $2
			AND starts_with(type, 'agent.') AND type <> 'agent.signed_again' AND type <> 'agent.revoked'))`, start, end)
	if err != nil {
		return err
	}
	rows, err := strictjson.Marshal(labels)
	if err != nil {
		return err
	}
	return exec(ctx, s.core, `WITH moved AS (UPDATE labelled SET size = $2 WHERE size = $1 RETURNING size)
		INSERT INTO agent_labels AS old
		SELECT new.* FROM moved, jsonb_populate_recordset(NULL::agent_labels, $3::text::jsonb) AS new
		ON CONFLICT (id) DO UPDATE SET name = excluded.name, capabilities = excluded.capabilities
		WHERE (old.name, old.capabilities) <> (excluded.name, excluded.capabilities)`, start, end, string(rows))
}

// NeedsLabels reports whether f finds only what Label has taken in.
func (f AgentQuery) NeedsLabels() bool { return f.Search != "" || f.Capability != "" }

// labels returns a query for the ids of the labels that match, to which more conditions can be joined. It adds its values to q.
func (f AgentQuery) labels(q *search) string {
	labels := search{args: q.args}
	labels.where(f.Search != "", "(id LIKE ? OR name LIKE ?)", containing(strings.ToLower(f.Search)))
	labels.where(f.Capability != "", "capabilities && ?", covering(f.Capability))
	labels.where(f.After != "", "id > ?", strings.ToLower(f.After))
	q.args = labels.args
	return `SELECT id AS label FROM agent_labels` + labels.clause()
}

// fewAgents is as many as have their labels looked up in about the time that it takes to read all of a million.
const fewAgents = 30_000

// labelsFirst reports whether to go from the labels that match to their agents, rather than the other way.
// The planner cannot choose: it does not know that agents which are alike have neighbouring ids.
func (s *Store) labelsFirst(ctx context.Context, f AgentQuery) (bool, error) {
	if !f.NeedsLabels() {
		return false, nil
	}
	f.Search = ""
	f.Capability = ""
	if f.AgentFilter == (api.AgentFilter{}) {
		return true, nil
	}
	others, err := s.CountAgentsUpTo(ctx, f, fewAgents)
	return others == fewAgents, err
}

// lookedUp follows a subquery of labels in a FROM, and adds the agent of each if that meets q.
// Here and elsewhere, OFFSET 0 keeps the planner from merging a subquery into the one around it.
func lookedUp(q search) string {
	return ` AS labels, LATERAL (SELECT * FROM agents` + q.clause() + `AND id = label OFFSET 0) AS agents `
}

// covering returns every capability that grants scope.
func covering(scope string) []string {
	grants := []string{scope, scope + "*"}
	for i := range scope {
		grants = append(grants, scope[:i]+"*")
	}
	return slices.DeleteFunc(grants, func(grant string) bool { return !aip.Covers([]string{grant}, scope) })
}

// WorkloadNames returns, in order, those that contain text and either are revoked or have an instance that has not ended.
func (s *Store) WorkloadNames(ctx context.Context, text, after string, limit int) ([]string, error) {
	// Each step leaps over all instances of one workload.
	return planned(ctx, s, pgx.RowTo[string], `WITH RECURSIVE running (name, n) AS (
			SELECT $1::text COLLATE "C", 0
			UNION ALL
			SELECT (SELECT workload FROM agent_labels WHERE workload <> '' AND workload > running.name AND workload LIKE $2
				ORDER BY workload LIMIT 1), n + 1
			FROM running WHERE name IS NOT NULL AND n < $3::integer
		), revoked (name) AS (
			SELECT left(id, -2) FROM revocations WHERE right(id, 2) = '@*' AND list = 'revoked_agents' AND listed
		)
		SELECT name FROM running WHERE name > $1
		UNION SELECT name FROM revoked WHERE name > $1 AND name LIKE $2
		ORDER BY name LIMIT $3`, after, containing(strings.ToLower(text)), limit)
}
