package store

import (
	"context"
	"fmt"
	"iter"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/api"
)

// AgentQuery selects agents. All that is set must match.
type AgentQuery struct {
	api.AgentFilter
	Now       time.Time
	Unrevoked bool
	Unheld    bool
	After     string
}

func (f AgentQuery) build(args ...any) search {
	q := search{args: args}
	switch f.Status {
	case api.AgentActive:
		q.where(true, "status = 'active' AND expires_at > ?", f.Now)
	case api.AgentExpired:
		q.where(true, "status = 'active' AND expires_at <= ?", f.Now)
	case api.AgentSuspended, api.AgentRevoked:
		q.where(true, "status = ?", string(f.Status))
	}
	q.where(f.Prefix != "", "id >= ? AND id < ? || '~'", strings.ToLower(f.Prefix)) // ~ sorts after every character of an id
	q.where(f.Unvouched, "unvouched AND status <> ?", string(api.AgentRevoked))
	q.where(f.Workload != "", "id > ? || '@' AND id < ? || '@~' AND "+isInstance, strings.ToLower(f.Workload))
	q.where(f.Rule != "", "registered_by = ?", RulePrefix+f.Rule)
	q.where(f.RegisteredBy != "", "registered_by = ?", f.RegisteredBy)
	q.where(!f.ExpiresBefore.IsZero(), "expires_at < ?", f.ExpiresBefore)
	q.where(f.Unrevoked, "status <> ?", string(api.AgentRevoked))
	q.where(f.After != "", "id > ?", strings.ToLower(f.After))
	q.where(f.Unheld, "held = ?", false)
	return q
}

// clause returns q's WHERE for a query that reads agents first, and then looks up their labels.
func (f AgentQuery) clause(q *search) string {
	if !f.NeedsLabels() {
		return q.clause()
	}
	return q.clause() + `AND EXISTS (` + f.labels(q) + `AND id = agents.id OFFSET 0) `
}

// table includes the ended instances only where they are asked for, and an index finds them.
func (f AgentQuery) table() string {
	if f.Workload+f.Rule != "" && !f.NeedsLabels() && (f.Status == api.AgentExpired || f.Status == api.AgentRevoked) {
		return anyAgent
	}
	return "agents"
}

// plan builds f's conditions. What other tables decide is resolved first, so that the planner can see how common it is.
func (s *Store) plan(ctx context.Context, f AgentQuery, args ...any) (search, error) {
	q := f.build(args...)
	if f.Operator != "" {
		credentials, err := all(ctx, s.staff, pgx.RowTo[string], `SELECT id FROM credentials WHERE operator = $1 AND uses > 0`, f.Operator)
		if err != nil {
			return q, err
		}
		q.where(true, "(operator = ? OR registered_by = ANY("+q.param(credentials)+"))", f.Operator)
	}
	if f.SigningKey == "" {
		return q, nil
	}
	serial, err := one(ctx, s.staff, pgx.RowTo[int32], `SELECT coalesce(max(id), 0) FROM signing_keys WHERE kid = $1`, f.SigningKey)
	q.where(true, "signing_key = ?", serial)
	return q, err
}

// nearby is how many ids Agents reads in order, before it looks for a better way.
const nearby = 1000

// Agents returns matching agents in the order of their ids.
func (s *Store) Agents(ctx context.Context, f AgentQuery, limit int) ([]*Agent, error) {
	// No index has these filters in the order of ids. Reading in that order is quick if matches are common
	// just here, and takes seconds if they all lie further on.
	unordered := f.RegisteredBy+f.Rule+f.SigningKey != "" && f.Prefix+f.Workload == "" && f.table() == "agents"
	if !unordered && !f.NeedsLabels() {
		return inOrder(ctx, s, f, scanAgent, selectAgentColumns, limit)
	}
	q, err := s.plan(ctx, f, limit)
	if err != nil {
		return nil, err
	}
	where := f.clause(&q)
	near := fmt.Sprintf(` FROM (SELECT * FROM agents WHERE id > $%d ORDER BY id LIMIT %d) AS agents`, len(q.args)+1, nearby)
	found, err := planned(ctx, s, scanAgent, selectAgentColumns+near+where+`ORDER BY id LIMIT $1`, append(q.args, strings.ToLower(f.After))...)
	switch {
	case err != nil || len(found) == limit:
		return found, err
	case f.NeedsLabels():
		return inOrder(ctx, s, f, scanAgent, selectAgentColumns, limit)
	}
	return planned(ctx, s, scanAgent, selectAgents+`WHERE id = ANY(ARRAY(
		SELECT id FROM (SELECT id FROM agents`+where+`OFFSET 0) AS found ORDER BY id LIMIT $1)) ORDER BY id`, q.args...)
}

// AgentIDs is Agents for their ids alone.
func (s *Store) AgentIDs(ctx context.Context, f AgentQuery, limit int) ([]string, error) {
	return inOrder(ctx, s, f, pgx.RowTo[string], `SELECT agent_id`, limit)
}

func inOrder[T any](ctx context.Context, s *Store, f AgentQuery, scan pgx.RowToFunc[T], columns string, limit int) ([]T, error) {
	q, err := s.plan(ctx, f, limit)
	if err != nil {
		return nil, err
	}
	labelsFirst, err := s.labelsFirst(ctx, f)
	if err != nil {
		return nil, err
	}
	if labelsFirst {
		sorted := `(SELECT label FROM (` + f.labels(&q) + `OFFSET 0) AS found ORDER BY label)`
		return scanning(ctx, s, scan, columns+` FROM `+sorted+lookedUp(q)+`ORDER BY label LIMIT $1`, q.args...)
	}
	where := f.clause(&q)
	if f.NeedsLabels() { // few agents meet the other filters, so find those before any order
		where = ` WHERE id = ANY(ARRAY(SELECT id FROM agents` + where + `)) `
	}
	return planned(ctx, s, scan, columns+` FROM `+f.table()+where+`ORDER BY id LIMIT $1`, q.args...)
}

// EachAgentID yields the ids of all matching agents, some at a time. An error ends the sequence.
// It reads the next ones while its caller works.
func (s *Store) EachAgentID(ctx context.Context, f AgentQuery, some int) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		ids, err := s.AgentIDs(ctx, f, some)
		for err == nil && len(ids) > 0 {
			current := ids
			ids = nil
			var ahead sync.WaitGroup
			if len(current) == some { // a shorter page is the last
				f.After = current[some-1]
				ahead.Go(func() { ids, err = s.AgentIDs(ctx, f, some) })
			}
			more := yield(current, nil)
			ahead.Wait()
			if !more {
				return
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// CountAgents counts matching agents.
func (s *Store) CountAgents(ctx context.Context, f AgentQuery) (int64, error) {
	return s.CountAgentsUpTo(ctx, f, math.MaxInt64)
}

// CountAgentsUpTo is CountAgents that stops at most.
func (s *Store) CountAgentsUpTo(ctx context.Context, f AgentQuery, most int64) (int64, error) {
	q, err := s.plan(ctx, f, most)
	if err != nil {
		return 0, err
	}
	labelsFirst, err := s.labelsFirst(ctx, f)
	if err != nil {
		return 0, err
	}
	if labelsFirst {
		labels := `(` + f.labels(&q) + `)`
		return first(scanning(ctx, s, pgx.RowTo[int64], `SELECT count(*) FROM (SELECT FROM `+labels+lookedUp(q)+`LIMIT $1) AS found`, q.args...))
	}
	where := f.clause(&q)
	return first(planned(ctx, s, pgx.RowTo[int64], `SELECT count(*) FROM (SELECT FROM `+f.table()+where+`LIMIT $1) AS found`, q.args...))
}

// AgentsSignedBy returns the live agents, not known to be damaged, whose AID has that key's signature, after a LogIndex.
func (s *Store) AgentsSignedBy(ctx context.Context, key int32, now time.Time, after int64, limit int) ([]*Agent, error) {
	// The row comparison admits one index alone. Statistics are at their most wrong just when this runs.
	return all(ctx, s.core, scanAgent, selectAgents+`WHERE (signing_key, log_index) > ($1, $2) AND signing_key <= $1
		AND status <> 'revoked' AND NOT damaged AND (expires_at > $3) IS TRUE ORDER BY signing_key, log_index LIMIT $4`,
		key, after, now, limit)
}

// ExpiringAgents returns the active agents that expire next, up to until. Instances are always about to, and are left out.
func (s *Store) ExpiringAgents(ctx context.Context, now, until time.Time, limit int) ([]*Agent, error) {
	return planned(ctx, s, scanAgent, selectAgents+`WHERE expires_at > $1 AND expires_at < $2 AND status = 'active'
		AND NOT `+isInstance+` ORDER BY expires_at LIMIT $3`, now, until, limit)
}

// Tally counts the agents that are alike in these ways.
type Tally struct {
	SigningKey int32
	Status     api.AgentStatus // Ended, or else never expired: Live says that
	Damaged    bool
	All, Live  int64
}

const selectTallies = `SELECT signing_key, status, damaged, sum(total)::bigint, sum(live)::bigint FROM (
		SELECT signing_key, status, damaged, n AS total, CASE WHEN expiry_day >= $2 THEN n ELSE 0 END AS live FROM agent_counts
		UNION ALL
		SELECT signing_key, status, damaged, 0, -1 FROM agents WHERE expires_at >= $2 AND expires_at <= $1
	) AS t GROUP BY 1, 2, 3`

// Tallies counts all agents, at a cost that does not grow with their number.
func (s *Store) Tallies(ctx context.Context, now time.Time) ([]Tally, error) {
	return all(ctx, s.staff, pgx.RowToStructByPos[Tally], selectTallies, now, now.Truncate(24*time.Hour))
}
