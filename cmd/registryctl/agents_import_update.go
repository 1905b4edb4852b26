package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"reflect"
	"strconv"

	"github.com/agentroot/agentroot/cmd/registryctl/internal/agentfile"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/protocol/api"
)

// updater returns an importer that also corrects registered agents. First it shows the changes and asks,
// since one wrong column would end the tokens of a whole fleet.
func (i *agentsImport) updater(ctx context.Context, a *app, c *connection, rows []agentfile.Row) (_ importer, err error) {
	var confirmed map[string][]agentfile.Change
	if !a.Yes {
		if confirmed, err = i.confirmChanges(ctx, a, c, rows); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context, row agentfile.Row) (settlement, error) {
		correction, planned, err := c.planRow(ctx, row)
		switch {
		case err != nil:
			return refusalOf(err)
		case planned.Outcome == rowRegistered:
			return c.importRow(ctx, row)
		case planned.Outcome != rowUpdated:
			return planned, nil
		case !a.Yes && !reflect.DeepEqual(planned.Changes, confirmed[row.AgentID]): // or it would undo a correction made meanwhile
			return refused("the agent has changed since the preview: run this again, to see what would change now"), nil
		}
		correction.Reason = i.Reason
		if _, err := c.CorrectAgent(ctx, row.AgentID, correction); err != nil {
			return refusalOf(err)
		}
		return planned, nil
	}, nil
}

// confirmChanges returns, by agent, the changes that the user has agreed to.
func (i *agentsImport) confirmChanges(ctx context.Context, a *app, c *connection, rows []agentfile.Row) (map[string][]agentfile.Change, error) {
	outcomes, err := i.settleAll(ctx, rows, func(ctx context.Context, row agentfile.Row) (settlement, error) {
		_, planned, err := c.planRow(ctx, row)
		if err != nil {
			return refusalOf(err)
		}
		return planned, nil
	})
	plan := i.tally(outcomes)
	if err != nil || plan.Updated == 0 {
		return nil, err
	}
	if err := writeChanges(os.Stderr, plan.Rows); err != nil {
		return nil, err
	}
	shown := map[string][]agentfile.Change{}
	for _, row := range plan.Rows {
		if row.Changes != nil {
			shown[row.AgentID] = row.Changes
		}
	}
	return shown, a.confirm(ctx, "This corrects %s at %s. Their older AIDs and their tokens stop passing.", plural(plan.Updated, "agent"), c.url)
}

// planRow looks a row's agent up, and says what is to become of the row.
func (c *connection) planRow(ctx context.Context, row agentfile.Row) (api.Correction, settlement, error) {
	agent, err := c.Agent(ctx, row.AgentID)
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code == "agent_not_found" {
		return api.Correction{}, settlement{Outcome: rowRegistered}, nil
	} else if err != nil {
		return api.Correction{}, settlement{}, err
	}
	correction, planned := planUpdate(*agent, row)
	return correction, planned, nil
}

func planUpdate(agent api.Agent, row agentfile.Row) (none api.Correction, _ settlement) {
	if agent.Status != api.AgentActive {
		return none, existing(agent, row)
	}
	if agent.Workload != "" {
		return none, refused("it joined under a trust rule, which says what its AID holds: change the rule")
	}
	held, err := agentfile.FromRecord(agent)
	if err != nil {
		return none, refused(err.Error())
	}
	switch correction, changes, err := row.Correct(held); {
	case err != nil:
		return none, refused(err.Error())
	case changes == nil:
		return none, settlement{Outcome: rowUnchanged}
	default:
		return correction, settlement{Outcome: rowUpdated, Changes: changes}
	}
}

// writeChanges writes a table of the rows' changes, if they have any.
func writeChanges(w io.Writer, rows []rowOutcome) error {
	table := [][]string{{"LINE", "AGENT", "MEMBER", "OLD", "NEW"}}
	for _, row := range rows {
		for _, change := range row.Changes {
			table = append(table, []string{strconv.Itoa(row.Line), row.AgentID, change.Member,
				cmp.Or(string(change.Old), "(none)"), cmp.Or(string(change.New), "(none)")})
		}
	}
	if len(table) == 1 {
		return nil
	}
	return terminal.WriteTable(w, table)
}
