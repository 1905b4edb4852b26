package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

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
	File  string       `arg:"" help:"An AID of any revision, or an agent's record; - for standard input."`
	Trust logFlags     `embed:""`
	Wait  cli.Duration `default:"10s" help:"With --witness: how long the witnesses may take to see a new AID."`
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

	Cosignatures []translog.Cosignature `json:"cosignatures,omitzero"`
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
	err = errors.Join(say("The AID is in the log"), fields(append([]string{"Agent", in.Leaf.Subject, "Entry", strconv.FormatInt(in.Leaf.Seq, 10),
		"Event", in.Leaf.Type, "Time", in.Leaf.Time, "Log size", strconv.FormatInt(in.Tree.N, 10), "Log key", out.LogKey}, witnessFields(out.Cosignatures)...)...))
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
	out.LogKey, out.KeyPinned = log.keys.Last().String(), log.pinned
	proof, err := v.awaitProof(ctx, log, document)
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code == string(translog.NotLogged) {
		return nil, &aip.Error{Code: translog.NotLogged, Detail: "the log holds no such AID: it was changed, comes from another registry, or was issued in secret"}
	} else if err != nil {
		return nil, err
	}
	out.Checkpoint = proof.Checkpoint
	key := log.keys.Signer(proof.Checkpoint)
	out.LogKey = key.String()
	in, err := key.VerifyInclusion(document, *proof)
	if err != nil {
		return nil, err
	}
	if out.Cosignatures, err = log.quorum.Verify(proof.Checkpoint); err != nil {
		return nil, err
	}
	// A proof under a checkpoint that was made for us alone would show nothing.
	if len(out.Cosignatures) > 0 && in.Tree.N < log.last.tree.N { // witnesses may trail the last audit
		return in, log.served(nil).Begins(ctx, log.last.tree, in.Tree)
	}
	return in, log.served(nil).Extends(ctx, log.last.tree, in.Tree)
}

// awaitProof asks until the proof's checkpoint has the cosignatures, or the wait is over.
func (v *logVerifyCmd) awaitProof(ctx context.Context, log *trustedLog, document []byte) (*api.InclusionProof, error) {
	for start := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		proof, err := log.WitnessedProof(ctx, document, log.quorum)
		if err != nil {
			return nil, err
		}
		cosignatures, err := log.quorum.Verify(proof.Checkpoint)
		if len(cosignatures) > 0 && err == nil { // a cosigned checkpoint gets a new key's signature a moment late
			_, err = log.keys.Signer(proof.Checkpoint).VerifyCheckpoint(proof.Checkpoint)
		}
		if err == nil || time.Since(start) >= time.Duration(v.Wait) {
			return proof, nil
		}
	}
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
