package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/logaudit"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/internal/tiles"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
)

type logCmd struct {
	Verify logVerifyCmd `cmd:"" help:"Prove that an AID is in the transparency log." example:"registryctl log verify aid.json\nregistryctl log verify aid.json --log-key log.key"`
	Audit  logAuditCmd  `cmd:"" help:"Prove that nothing in the log was changed or removed." example:"registryctl log audit\nregistryctl log audit --state audit.json --log-key log.key --json"`
}

type logVerifyCmd struct {
	File  string   `arg:"" help:"An AID of any revision, or an agent's record; - for standard input."`
	Trust logFlags `embed:""`
}

func (*logVerifyCmd) Help() string {
	return "This shows that the registry issued the AID in the open. Whether it is still valid is for \"registryctl verify\" to say."
}

// logVerdict is what log verify prints.
type logVerdict struct {
	Included bool `json:"included"`
	*logaudit.Fault
	Leaf       *api.Leaf `json:"leaf,omitzero"`
	Checkpoint string    `json:"checkpoint,omitzero"`
	LogKey     string    `json:"log_key,omitzero"`
	KeyPinned  bool      `json:"key_pinned"`
}

func (v *logVerifyCmd) Run(ctx context.Context, a *app) error {
	document, err := readAID(v.File)
	if err != nil {
		return err
	}
	var out logVerdict
	in, err := v.prove(ctx, a, document, &out)
	if out.Fault = asFault(err); out.Fault != nil {
		return cmp.Or(a.result(out, "Not proved: %s: %s", out.Kind, out.Detail), cli.ErrReported)
	} else if err != nil {
		return err
	}
	if out.Included, out.Leaf = true, &in.Leaf; a.JSON {
		return printJSON(out)
	}
	err = errors.Join(say("The AID is in the log"), fields("Agent", in.Leaf.Subject, "Entry", strconv.FormatInt(in.Leaf.Seq, 10),
		"Event", in.Leaf.Type, "Time", in.Leaf.Time, "Log size", strconv.FormatInt(in.Tree.N, 10), "Log key", out.LogKey))
	if !out.KeyPinned {
		note("Note: the log key came from the registry itself: pin it with --log-key, or by running \"registryctl log audit\".")
	}
	return err
}

func (v *logVerifyCmd) prove(ctx context.Context, a *app, document []byte, out *logVerdict) (*translog.Inclusion, error) {
	log, err := v.Trust.open(ctx, a, false)
	if err != nil {
		return nil, err
	}
	out.LogKey, out.KeyPinned = log.key.String(), log.pinned
	proof, err := log.InclusionProof(ctx, document)
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code == string(translog.NotLogged) {
		return nil, &aip.Error{Code: translog.NotLogged, Detail: "the log holds no such AID: it was changed, comes from another registry, or was issued in secret"}
	} else if err != nil {
		return nil, err
	}
	out.Checkpoint = proof.Checkpoint
	in, err := log.key.VerifyInclusion(document, *proof)
	if err != nil {
		return nil, err
	}
	// A proof under a checkpoint that was made for us alone would show nothing.
	return in, log.served(nil).Extends(ctx, log.last.tree, in.Tree)
}

// readAID reads an AID, or takes it out of a record.
func readAID(path string) ([]byte, error) {
	document, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	var record api.Agent
	if strictjson.Unmarshal(document, &record) == nil && record.AID != nil && record.Thumbprint != "" {
		document = record.AID
	}
	if _, _, err := translog.Identify(document); err != nil {
		return nil, fmt.Errorf("cannot use %q: %s\nFetch an AID with \"registryctl agents show ID --out aid.json\"", path, asFault(err).Detail)
	}
	return document, nil
}

// asFault returns the verdict in err, or nil if err only kept a check from reaching one.
func asFault(err error) *logaudit.Fault {
	if refusal, ok := errors.AsType[*aip.Error](err); ok {
		return &logaudit.Fault{Kind: string(refusal.Code), Detail: refusal.Detail}
	}
	fault, _ := errors.AsType[*logaudit.Fault](err)
	return fault
}

func (c *connection) served(progress func(int64)) logaudit.Log {
	return logaudit.Log{Progress: progress, Fetch: func(ctx context.Context, tile tlog.Tile) ([]byte, error) {
		data, err := c.LogTile(ctx, tiles.Path(tile))
		if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code == "tile_not_found" {
			return nil, nil
		}
		return data, err
	}}
}
