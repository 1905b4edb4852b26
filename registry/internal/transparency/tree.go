// Package transparency owns the Merkle tree over the journal. It signs checkpoints, and serves tiles and proofs.
package transparency

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/tiles"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/translog"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

// Log is the transparency log.
type Log struct {
	*journal.Journal
	Signing *signing.Service

	logProblem atomic.Pointer[error]
	logSize    atomic.Int64
}

// Size returns the number of events that this replica has seen a checkpoint cover.
func (l *Log) Size() int64 { return l.logSize.Load() }

// Stalled reports whether the last attempt to grow the tree failed.
func (l *Log) Stalled() bool {
	problem := l.logProblem.Load()
	return problem != nil && *problem != nil
}

// maxGrowth bounds one transaction of the tree.
const maxGrowth = 1 << 14

// Grow takes new events into the tree, and signs a checkpoint. Tiles and checkpoint commit together
// under one lock, from events that are committed and never change: so one size has one checkpoint.
func (l *Log) Grow(ctx context.Context) (err error) {
	for target := l.View().Head.Size; err == nil && l.logSize.Load() < target; {
		var grown *store.Tree
		err = l.Store.GrowTree(ctx, func(tree *store.Tree) error {
			grown = tree
			return l.extendTree(ctx, tree, min(target, tree.Checkpoint.Size+maxGrowth))
		})
		if err == nil && grown == nil { // another replica is at it, which says nothing of a problem
			return nil
		} else if err == nil {
			l.logSize.Store(grown.Checkpoint.Size)
		}
	}
	l.logProblem.Store(&err)
	return err
}

func (l *Log) extendTree(ctx context.Context, tree *store.Tree, size int64) error {
	signer, err := l.logSigner(ctx)
	if err != nil {
		return err
	}
	edge, err := l.signedEdge(tree, signer.key)
	if err != nil || size <= edge.Size {
		return err
	}
	start := edge.Size
	events, err := tree.Events(start, size)
	if err != nil {
		return err
	}
	save := func(tile tlog.Tile, hashes []byte) { tree.SaveTile(tile.L, tile.N, hashes) }
	for ; edge.Size < size; events = events[1:] {
		if len(events) == 0 || events[0].Seq != edge.Size {
			return fmt.Errorf("the journal lacks event %d, so the database was edited: put the row back", edge.Size)
		}
		leaf, err := events[0].Leaf()
		if err != nil {
			return err
		}
		edge.Append(tlog.RecordHash(leaf), save)
	}
	for tile, hashes := range edge.Tiles() {
		if shift := tiles.Height * tile.L; start>>shift != size>>shift {
			save(tile, hashes)
		}
	}
	signed, err := signer.checkpoint(edge)
	if err != nil {
		return err
	}
	tree.Count(start, size)
	tree.Checkpoint = store.Checkpoint{Size: size, Note: signed}
	return nil
}

// signedEdge returns the stored tree if it is the one that the log key last signed, so that the key
// never endorses an edit. Only an auditor can notice a rollback that this process did not live through.
func (l *Log) signedEdge(tree *store.Tree, key translog.Key) (tiles.Edge, error) {
	stored, seen := tree.Checkpoint, l.logSize.Load()
	if stored.Size < seen || (stored.Note == "" && seen > 0) {
		return tiles.Edge{}, fmt.Errorf("the checkpoint of %d entries is gone from the database: run `registryctl log audit` before you restart", seen)
	}
	edge, err := tiles.ReadEdge(stored.Size, storedTiles(tree.Tile))
	if err != nil {
		return edge, err
	}
	signed, err := key.VerifyCheckpoint(stored.Note)
	if stored.Note == "" { // a new log, or one that goes on from a backup under a new key
		signed, err = edge.Tree()
	}
	if err != nil || !edge.Matches(signed) {
		return edge, errors.New("the stored tree is not the one that the log key signed, so the database was edited: run `registryctl log audit`")
	}
	return edge, nil
}

// logSigner is the log key, as a note.Signer.
type logSigner struct {
	note.Verifier
	key     translog.Key
	private aip.Signer
}

func (l *Log) logSigner(ctx context.Context) (s logSigner, err error) {
	s.private = l.Signing.SignerFor(ctx, l.View().Keys.Active(aip.PurposeLog))
	public, _ := s.private.Public.Crypto().(ed25519.PublicKey)
	text, err := note.NewEd25519VerifierKey(l.Identity.LogOrigin, public)
	if err != nil {
		return s, err
	}
	if s.key, err = translog.ParseKey(text); err != nil {
		return s, err
	}
	s.Verifier, err = note.NewVerifier(text)
	return s, err
}

func (s logSigner) Sign(message []byte) ([]byte, error) { return s.private.Sign(message) }

func (s logSigner) checkpoint(edge tiles.Edge) (string, error) {
	tree, err := edge.Tree()
	if err != nil {
		return "", err
	}
	signed, err := note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", s.Name(), tree.N, tree.Hash)}, s)
	if err != nil {
		return "", err
	}
	// One faulty signature, once stored, would stop the log for good.
	_, err = s.key.VerifyCheckpoint(string(signed))
	return string(signed), err
}

// NewOrigin names a new log.
func NewOrigin(issuer string) string {
	// A note's key name holds no space and no plus sign.
	name := strings.Join(strings.Fields(strings.ReplaceAll(issuer, "+", " ")), "-")
	return name + "/log/" + strings.ToLower(rand.Text()[:12])
}
