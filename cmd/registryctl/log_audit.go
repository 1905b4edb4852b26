package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/logaudit"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/tiles"
)

type logAuditCmd struct {
	Trust  logFlags     `embed:""`
	NewLog bool         `help:"With --log-key: accept that key in place of the remembered one, as after a restore."`
	Wait   cli.Duration `default:"10s" help:"Fail if the log trails the journal, and does not grow, for this long."`
}

func (*logAuditCmd) Help() string {
	return "It recomputes the tree from every entry, which needs a reader's credential, and holds it to the signed checkpoint and to the one that the last audit saw. Only an audit that passes changes the state file."
}

// auditReport is what log audit prints. After a fork, its two checkpoints are the evidence.
type auditReport struct {
	Passed bool `json:"passed"`
	*logaudit.Fault
	Size           int64  `json:"size,omitzero"`
	Checkpoint     string `json:"checkpoint,omitzero"`
	LastSize       int64  `json:"last_size,omitzero"`
	LastCheckpoint string `json:"last_checkpoint,omitzero"`
	LogKey         string `json:"log_key,omitzero"`
	StateFile      string `json:"state_file,omitzero"`
}

func (f *logAuditCmd) Run(ctx context.Context, a *app) error {
	if f.NewLog && f.Trust.LogKey == "" { // a script with the bare flag would accept every impostor
		return cli.Usagef("--new-log needs --log-key, with the key that you accept")
	}
	var out auditReport
	err := f.audit(ctx, a, &out)
	if out.Fault = asFault(err); out.Fault != nil {
		return cmp.Or(a.result(out, "The audit failed: %s: %s", out.Kind, out.Detail), cli.ErrReported)
	} else if err != nil {
		return err
	}
	if out.Passed = true; a.JSON {
		return printJSON(out)
	}
	history := "this is the first audit of this log, and later ones are held to it"
	if out.LastCheckpoint != "" {
		history = fmt.Sprintf("consistent with the last audit, at %d entries", out.LastSize)
	}
	return errors.Join(say("The log is intact: %d entries match the signed checkpoint", out.Size),
		fields("History", history, "Log key", out.LogKey, "State", out.StateFile))
}

func (f *logAuditCmd) audit(ctx context.Context, a *app, out *auditReport) error {
	log, err := f.Trust.open(ctx, a, f.NewLog)
	if err != nil {
		return err
	}
	out.LogKey, out.StateFile, out.LastSize, out.LastCheckpoint = log.key.String(), log.path, log.last.tree.N, log.last.Checkpoint
	stats, err := log.Stats(ctx)
	if err != nil {
		return err
	}
	signed, err := f.awaitCheckpoint(ctx, log, stats.Events, out)
	if forged := asFault(err); forged != nil && log.last.tree.N > 0 { // the last audit's checkpoint may still say what was changed
		_, err := log.recompute(ctx, log.last.tree)
		if found := asFault(err); found != nil {
			forged.Detail, forged.Entries = forged.Detail+", and "+found.Detail, found.Entries
		}
		return forged
	} else if err != nil {
		return err
	}
	edge, err := log.recompute(ctx, signed)
	if err != nil {
		return err
	}
	if signed.N < stats.Events {
		return &logaudit.Fault{Kind: "log_stalled", Entries: &logaudit.Span{First: signed.N, Last: stats.Events - 1}, Detail: fmt.Sprintf(
			"the log stopped growing before entry %d, and the journal has %d: a row is missing, or the log key cannot sign. The registry's own log says which", signed.N, stats.Events)}
	}
	return log.remember(ctx, logState{URL: log.url, LogKey: out.LogKey, Checkpoint: out.Checkpoint, Edge: edge.Levels, tree: signed})
}

// awaitCheckpoint waits, for as long as the log grows, until it covers that many events.
// An old checkpoint would pass any audit, whatever was done to the events after it.
func (f *logAuditCmd) awaitCheckpoint(ctx context.Context, log *trustedLog, events int64, out *auditReport) (signed tlog.Tree, err error) {
	for grew := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		if out.Checkpoint, err = log.Checkpoint(ctx); err != nil {
			return signed, err
		}
		if signed, err = log.key.VerifyCheckpoint(out.Checkpoint); err != nil {
			return signed, err
		}
		if signed.N > out.Size {
			out.Size, grew = signed.N, time.Now()
		}
		if signed.N >= events || signed.N < log.last.tree.N || time.Since(grew) >= time.Duration(f.Wait) {
			out.Size = signed.N
			return signed, nil
		}
	}
}

func (l *trustedLog) recompute(ctx context.Context, signed tlog.Tree) (tiles.Edge, error) {
	bar := terminal.NewProgress("Auditing", max(signed.N, 1))
	defer bar.Close()
	return l.served(bar.Add).Audit(ctx, l.last.edge(), signed)
}

func (l *trustedLog) remember(ctx context.Context, next logState) error {
	if now, err := readLogState(l.path); err != nil {
		return err
	} else if now.Checkpoint != cmp.Or(l.last.Checkpoint, l.replaced.Checkpoint) && now.Checkpoint != next.Checkpoint {
		return fmt.Errorf("another audit changed %q while this one ran: run it again", l.path)
	}
	if old := l.replaced; old.LogKey != "" {
		err := l.served(nil).Extends(ctx, old.tree, next.tree)
		if err != nil && asFault(err) == nil {
			return err
		} else if err != nil {
			note("Note: the new log does not hold all %d entries of the old one, as they were at the last audit.", old.tree.N)
		}
		kept := l.path + "." + shortHash(old.LogKey)
		if err := old.write(kept); err != nil {
			return err
		}
		note("The old log's last checkpoint is kept in %s.", kept)
	}
	return next.write(l.path)
}
