package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/api"
)

// An instance is an agent that joined under a trust rule. Soon after its AID expires it ends: its row moves
// to ended_instances, where only a lookup by id, workload or rule finds it. Any change to it moves it back.

// Ended is the Status of the one Tally that counts ended instances.
const Ended api.AgentStatus = "ended"

const (
	// anyAgent stands for both tables.
	anyAgent   = `(SELECT * FROM agents UNION ALL SELECT * FROM ended_instances) AS agents`
	isInstance = `registered_by LIKE '` + RulePrefix + `%'`

	dueToEnd      = ` FROM agents WHERE ` + isInstance + ` AND status <> 'suspended' AND needed_until < $1 ORDER BY needed_until `
	endedTooEarly = ` FROM ended_instances WHERE status = 'active' AND needed_until > greatest($2, now()) ORDER BY needed_until `

	// recount follows a CTE named moved, whose rows left agents if $2 is 1, and came back if it is -1.
	recount = ` INSERT INTO agent_counts AS c
		SELECT signing_key, status, damaged, date_bin('1 day', expires_at, 'epoch'), count(*) * -$2::bigint FROM moved GROUP BY 1, 2, 3, 4
		UNION ALL SELECT 0, '` + string(Ended) + `', false, 'epoch', count(*) * $2 FROM moved HAVING count(*) > 0
		ON CONFLICT (signing_key, status, damaged, expiry_day) DO UPDATE SET n = c.n + excluded.n`
)

// Rule returns the name of the trust rule under which a joined, or nothing if it was registered.
func (a *Agent) Rule() string {
	if name, joined := strings.CutPrefix(a.RegisteredBy, RulePrefix); joined {
		return name
	}
	return ""
}

// Workload returns an instance's. It is empty for a registered agent, whatever its id looks like.
func (a *Agent) Workload() string {
	if workload, _, _ := strings.Cut(a.ID, "@"); a.Rule() != "" {
		return workload
	}
	return ""
}

// InstancesDue reports whether EndInstances or EndedTooEarly would find any.
func (s *Store) InstancesDue(ctx context.Context, expiredBy, now time.Time) (bool, error) {
	return one(ctx, s.core, pgx.RowTo[bool], `SELECT (SELECT true`+dueToEnd+`LIMIT 1) IS TRUE OR (SELECT true`+endedTooEarly+`LIMIT 1) IS TRUE`, expiredBy, now)
}

// EndInstances ends instances whose last AID had expired by the given time. A suspended one stays in sight.
// It does not wait for a label that is being written: one that is left over finds no agent.
func (tx *Tx) EndInstances(expiredBy time.Time, limit int) {
	tx.write(`WITH moved AS (DELETE FROM agents WHERE id = ANY(ARRAY(SELECT id`+dueToEnd+`LIMIT $3)) RETURNING *),
		kept AS (INSERT INTO ended_instances SELECT * FROM moved),
		unlabelled AS (DELETE FROM agent_labels WHERE id = ANY(ARRAY(
			SELECT id FROM agent_labels WHERE id = ANY(ARRAY(SELECT id FROM moved)) FOR UPDATE SKIP LOCKED)))`+recount, expiredBy, 1, limit)
}

// EndedTooEarly returns unrevoked instances that have ended, although an AID of theirs has not expired.
// The database's clock must agree, or a replica that is behind would take every recent instance for one.
func (tx *Tx) EndedTooEarly(limit int) ([]*Agent, error) {
	return read(tx, scanAgent, selectAgentColumns+endedTooEarly+`LIMIT $1`, limit, tx.Now)
}

// revive moves back those of agents that have ended.
func (tx *Tx) revive(agents []*Agent) {
	instances := slices.DeleteFunc(slices.Clone(agents), func(a *Agent) bool { return a.Rule() == "" })
	if len(instances) > 0 {
		tx.reviveByID(column(instances, func(a *Agent) string { return a.ID }), `true`)
	}
}

func (tx *Tx) reviveByID(ids []string, condition string) {
	tx.write(`WITH moved AS (DELETE FROM ended_instances WHERE id = ANY($1) AND `+condition+` RETURNING *),
		kept AS (INSERT INTO agents SELECT * FROM moved)`+recount, ids, -1)
}

// HadInstance reports whether a workload ever had one.
func (tx *Tx) HadInstance(workload string) (bool, error) {
	return readOne(tx, pgx.RowTo[bool], `SELECT EXISTS (SELECT FROM `+anyAgent+` WHERE id > $1 || '@' AND id < $1 || '@~' AND `+isInstance+`)`, workload)
}
