package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/cmd/registryctl/internal/agentfile"
	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/terminal"
)

const maxConcurrency = 256

type agentsImport struct {
	File         string   `arg:"" help:"The file, or - for standard input."`
	DryRun       bool     `help:"Check the rows against each other and the registered agents, and register nothing."`
	Concurrency  int      `default:"16" help:"How many registrations to have under way."`
	IgnoreColumn []string `placeholder:"NAME" help:"A column of the CSV that is not about the agent."`
}

func (*agentsImport) Help() string {
	return "Each row needs agent_id and public_key, and may have capabilities, name, description, operator, control_type and metadata. " +
		"A refused row does not stop the others, and running the import again is harmless."
}

// What became of a row.
const (
	rowUntried    = ""
	rowRegistered = "registered"
	rowUnchanged  = "unchanged"
	rowSkipped    = "skipped"
	rowRefused    = "refused"
)

type rowOutcome struct {
	Line    int    `json:"line"`
	AgentID string `json:"agent_id"`
	Outcome string `json:"outcome"`
	Cause   string `json:"cause"`
}

type importReport struct {
	DryRun     bool         `json:"dry_run"`
	Registered int          `json:"registered"`
	Unchanged  int          `json:"unchanged"`
	Skipped    int          `json:"skipped"`
	Refused    int          `json:"refused"`
	Untried    int          `json:"untried"`
	Rows       []rowOutcome `json:"rows"` // the skipped and the refused
}

// importer settles one row. An error is not the row's fault, and stops the import.
type importer func(context.Context, agentfile.Row) (outcome, cause string, err error)

func (i *agentsImport) Run(ctx context.Context, a *app) error {
	if i.Concurrency < 1 || i.Concurrency > maxConcurrency {
		return cli.Usagef("--concurrency must be from 1 to %d", maxConcurrency)
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	rows, err := agentfile.Read(i.File, i.IgnoreColumn)
	if err != nil {
		return err
	}
	settle := importer(c.importRow)
	if i.DryRun {
		if settle, err = c.rehearsal(ctx); err != nil {
			return err
		}
	}
	outcomes, stopped := i.settleAll(ctx, rows, settle)
	report := i.tally(outcomes)
	switch err := report.print(a); {
	case err != nil || stopped != nil:
		return errors.Join(stopped, err)
	case report.Refused > 0:
		return cli.ErrReported
	}
	return nil
}

func (i *agentsImport) settleAll(ctx context.Context, rows []agentfile.Row, settle importer) ([]rowOutcome, error) {
	progress := terminal.NewProgress("Importing", int64(len(rows)))
	defer progress.Close()
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(i.Concurrency)
	outcomes := make([]rowOutcome, len(rows))
	for n, row := range rows {
		out := &outcomes[n]
		out.Line, out.AgentID = row.Line, row.AgentID
		group.Go(func() (err error) {
			defer progress.Add(1)
			switch {
			case row.Err != nil:
				out.Outcome, out.Cause = rowRefused, row.Err.Error()
			case row.Skip != "":
				out.Outcome, out.Cause = rowSkipped, row.Skip
			case running.Err() != nil:
				return running.Err()
			default:
				out.Outcome, out.Cause, err = settle(running, row)
			}
			return err
		})
	}
	return outcomes, group.Wait()
}

func (i *agentsImport) tally(outcomes []rowOutcome) importReport {
	r := importReport{DryRun: i.DryRun}
	counts := map[string]*int{rowRegistered: &r.Registered, rowUnchanged: &r.Unchanged, rowSkipped: &r.Skipped, rowRefused: &r.Refused, rowUntried: &r.Untried}
	for _, row := range outcomes {
		if *counts[row.Outcome]++; row.Cause != "" {
			r.Rows = append(r.Rows, row)
		}
	}
	return r
}

func (r importReport) print(a *app) error {
	if !a.JSON && len(r.Rows) > 0 {
		if err := list(a, "rows", r.Rows, "LINE,AGENT,OUTCOME,CAUSE", func(row rowOutcome) []string {
			return []string{strconv.Itoa(row.Line), row.AgentID, row.Outcome, row.Cause}
		}); err != nil {
			return err
		}
	}
	format, end := "%d registered, %d unchanged, %d skipped, %d refused.%s", ""
	if r.DryRun {
		format, end = "Dry run: %d to register, %d unchanged, %d skipped, %d refused.%s", " The registry may refuse more, by its limits and your credential's."
	} else if r.Untried > 0 {
		end = fmt.Sprintf(" It stopped with %s left: run it again to finish.", plural(r.Untried, "row"))
	}
	return a.result(r, format, r.Registered, r.Unchanged, r.Skipped, r.Refused, end)
}
