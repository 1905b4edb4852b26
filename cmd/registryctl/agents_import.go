package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/cmd/registryctl/internal/agentfile"
	"github.com/agentroot/agentroot/cmd/registryctl/internal/codepage"
	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/terminal"
)

const maxConcurrency = 256

type agentsImport struct {
	File           string        `arg:"" help:"The file, or - for standard input."`
	DryRun         bool          `help:"Check the rows against each other and the registered agents, show what --update would change, and do nothing."`
	Update         bool          `help:"Also correct registered agents that differ from their rows. Their older AIDs and their tokens stop passing."`
	Reason         string        `placeholder:"TEXT" help:"With --update: why, for the audit trail."`
	Encoding       codepage.Page `placeholder:"NAME" help:"The encoding of a file that is not Unicode, such as windows-1250. Default: windows-1252, if that is plausible."`
	Concurrency    int           `default:"16" help:"How many registrations to have under way."`
	IgnoreColumn   []string      `placeholder:"NAME" help:"A column of the CSV that is not about the agent."`
	MetadataColumn []string      `placeholder:"NAME" help:"A column of the CSV to keep in the AID's metadata, under this name."`
}

func (*agentsImport) Help() string {
	return "Each row needs agent_id, and public_key or key_file. It may have capabilities, name, description, operator, control_type, " +
		"metadata and ttl. A refused row does not stop the others, and running the import again is harmless.\n\n" +
		"With --update a registered agent needs no key. A column that the file lacks stays as it is, and an empty cell clears."
}

// What became of a row.
const (
	rowUntried    = ""
	rowRegistered = "registered"
	rowUpdated    = "updated"
	rowUnchanged  = "unchanged"
	rowSkipped    = "skipped"
	rowRefused    = "refused"
)

// A settlement is what became of a row, and why.
type settlement struct {
	Outcome string             `json:"outcome"`
	Cause   string             `json:"cause"`
	Changes []agentfile.Change `json:"changes,omitzero"`
}

type rowOutcome struct {
	Line    int    `json:"line"`
	AgentID string `json:"agent_id"`
	settlement
}

func refused(cause string) settlement { return settlement{Outcome: rowRefused, Cause: cause} }
func skipped(cause string) settlement { return settlement{Outcome: rowSkipped, Cause: cause} }

type importReport struct {
	DryRun     bool             `json:"dry_run"`
	Registered int              `json:"registered"`
	Unchanged  int              `json:"unchanged"`
	Skipped    int              `json:"skipped"`
	Refused    int              `json:"refused"`
	Untried    int              `json:"untried"`
	Updated    int              `json:"updated"`
	Rows       []rowOutcome     `json:"rows"` // the updated, the skipped and the refused
	Encoding   codepage.Reading `json:"encoding,omitzero"`

	update bool
}

// importer settles one row. An error is not the row's fault, and stops the import.
type importer func(context.Context, agentfile.Row) (settlement, error)

func (i *agentsImport) Run(ctx context.Context, a *app) error {
	if i.Concurrency < 1 || i.Concurrency > maxConcurrency {
		return cli.Usagef("--concurrency must be from 1 to %d", maxConcurrency)
	}
	if i.Reason != "" && !i.Update {
		return cli.Usagef("--reason goes with --update")
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	options := agentfile.Options{Encoding: i.Encoding, Ignore: i.IgnoreColumn, Metadata: i.MetadataColumn, Update: i.Update}
	rows, reading, err := agentfile.Read(i.File, options)
	noteReading(reading)
	if err != nil {
		return err
	}
	settle := importer(c.importRow)
	switch {
	case i.DryRun:
		settle, err = c.rehearsal(ctx, i.Update)
	case i.Update:
		settle, err = i.updater(ctx, a, c, rows)
	}
	if err != nil {
		return err
	}
	outcomes, stopped := i.settleAll(ctx, rows, settle)
	report := i.tally(outcomes)
	report.Encoding = reading
	switch err := report.print(a); {
	case err != nil || stopped != nil:
		return errors.Join(stopped, err)
	case report.Refused > 0:
		return cli.ErrReported
	}
	return nil
}

func noteReading(r codepage.Reading) {
	switch {
	case r.Assumed:
		note(`The file is not Unicode, so %s was assumed: line %d has "%s". If that is wrong, give --encoding.`, r.Encoding, r.Line, r.Sample)
	case r.Sample != "":
		note(`Read as %s: line %d has "%s".`, r.Encoding, r.Line, r.Sample)
	}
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
				out.settlement = refused(row.Err.Error())
			case row.Skip != "":
				out.settlement = skipped(row.Skip)
			case running.Err() != nil:
				return running.Err()
			default:
				out.settlement, err = settle(running, row)
			}
			return err
		})
	}
	return outcomes, group.Wait()
}

func (i *agentsImport) tally(outcomes []rowOutcome) importReport {
	r := importReport{DryRun: i.DryRun, update: i.Update}
	counts := map[string]*int{rowRegistered: &r.Registered, rowUpdated: &r.Updated, rowUnchanged: &r.Unchanged,
		rowSkipped: &r.Skipped, rowRefused: &r.Refused, rowUntried: &r.Untried}
	for _, row := range outcomes {
		*counts[row.Outcome]++
		if row.Cause != "" || row.Changes != nil {
			r.Rows = append(r.Rows, row)
		}
	}
	return r
}

func (r importReport) print(a *app) error {
	if a.JSON {
		return printJSON(r)
	}
	if err := writeChanges(os.Stdout, r.Rows); err != nil {
		return err
	}
	if left := slices.DeleteFunc(r.Rows, func(row rowOutcome) bool { return row.Cause == "" }); len(left) > 0 {
		if err := list(a, "rows", left, "LINE,AGENT,OUTCOME,CAUSE", func(row rowOutcome) []string {
			return []string{strconv.Itoa(row.Line), row.AgentID, row.Outcome, row.Cause}
		}); err != nil {
			return err
		}
	}
	done, updated, end := "%d registered", ", %d updated", ""
	if r.DryRun {
		done = "Dry run: %d to register"
		updated = ", %d to update"
		end = " The registry may refuse more, by its limits and your credential's."
	} else if r.Untried > 0 {
		end = fmt.Sprintf(" It stopped with %s left: run it again to finish.", plural(r.Untried, "row"))
	}
	done = fmt.Sprintf(done, r.Registered)
	if r.update {
		done += fmt.Sprintf(updated, r.Updated)
	}
	return say("%s, %d unchanged, %d skipped, %d refused.%s", done, r.Unchanged, r.Skipped, r.Refused, end)
}
