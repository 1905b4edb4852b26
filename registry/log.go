package registry

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// LogKey returns the note verifier key of the transparency log.
func (r *Registry) LogKey() (string, error) {
	key, _, err := noteVerifier(r.identity.LogOrigin, r.view().keys.active(aip.PurposeLog).Public)
	return key, err
}

// Checkpoint returns the latest signed checkpoint.
func (r *Registry) Checkpoint(ctx context.Context) (string, error) {
	checkpoint, err := r.checkpointOver(ctx, 0)
	return checkpoint.Note, err
}

// checkpointOver waits briefly for a checkpoint that covers an event, since the tree trails the journal.
func (r *Registry) checkpointOver(ctx context.Context, index int64) (store.Checkpoint, error) {
	for range 30 {
		checkpoint, err := r.store.Checkpoint(ctx)
		if err != nil || (checkpoint.Size > index && checkpoint.Note != "") {
			return checkpoint, err
		}
		pause(ctx, pollInterval)
	}
	return store.Checkpoint{}, refuse(Unavailable, "log_behind", "no checkpoint covers that event yet: try again shortly")
}

// Tile returns a C2SP tile of hashes by its path after tile/, such as 0/x001/234.p/5,
// or a bundle of entries by its path after tile/entries/.
func (r *Registry) Tile(ctx context.Context, entries bool, path string) ([]byte, error) {
	missing := refuse(NotFound, "tile_not_found", "the log has no such tile: derive the path from the current checkpoint's size")
	if entries { // tlog's paths have the height in them, and say data for entries
		path = "data/" + path
	}
	tile, err := tlog.ParseTilePath("tile/8/" + path)
	if err != nil || entries != (tile.L < 0) || tile.L > 7 || tile.N < 0 || tile.N > 1<<48 {
		return nil, missing
	}
	if !entries {
		hashes, err := r.store.Tile(ctx, tile.L, tile.N)
		if errors.Is(err, store.ErrNotFound) || (err == nil && len(hashes) < tile.W*tlog.HashSize) {
			return nil, missing
		} else if err != nil {
			return nil, err
		}
		return hashes[:tile.W*tlog.HashSize], nil
	}
	start := tile.N * tileWidth
	if checkpoint, err := r.store.Checkpoint(ctx); err != nil {
		return nil, err
	} else if start+int64(tile.W) > checkpoint.Size {
		return nil, missing
	}
	leaves, err := r.leaves(ctx, start, tile.W)
	var bundle []byte
	for _, leaf := range leaves {
		bundle = append(binary.BigEndian.AppendUint16(bundle, uint16(len(leaf))), leaf...)
	}
	return bundle, err
}

// leaves leaves empty the place of an event that is gone or unreadable, so that an auditor can name it.
func (r *Registry) leaves(ctx context.Context, start int64, n int) ([][]byte, error) {
	events, err := r.store.EventRange(ctx, start, start+int64(n))
	leaves := make([][]byte, n)
	for _, event := range events {
		if leaf, err := event.Leaf(); err == nil && len(leaf) < 1<<16 {
			leaves[event.Seq-start] = leaf
		}
	}
	return leaves, err
}

// Proof proves that an agent's current AID is in the log.
func (r *Registry) Proof(ctx context.Context, id string) (api.InclusionProof, error) {
	a, err := r.readSigned(ctx, id)
	if err != nil {
		return api.InclusionProof{}, err
	}
	return r.prove(ctx, a.LogIndex)
}

// ProofOf proves that the agent's AID with that hash, in hex, is in the log. Older revisions are there too.
func (r *Registry) ProofOf(ctx context.Context, id, aidHash string) (api.InclusionProof, error) {
	index, err := r.store.EventOfAID(ctx, id, strings.ToLower(aidHash))
	if errors.Is(err, store.ErrNotFound) {
		return api.InclusionProof{}, refuse(NotFound, "aid_not_logged", "the log holds no AID of that agent with that aid_sha256")
	} else if err != nil {
		return api.InclusionProof{}, err
	}
	return r.prove(ctx, index)
}

func (r *Registry) prove(ctx context.Context, index int64) (api.InclusionProof, error) {
	checkpoint, err := r.checkpointOver(ctx, index)
	if err != nil {
		return api.InclusionProof{}, err
	}
	leaves, err := r.leaves(ctx, index, 1)
	if err != nil {
		return api.InclusionProof{}, err
	}
	hashes, err := tlog.ProveRecord(checkpoint.Size, index, newTiles(func(level int, n int64) ([]byte, error) { return r.store.Tile(ctx, level, n) }))
	proof := api.InclusionProof{Index: index, Leaf: leaves[0], Checkpoint: checkpoint.Note}
	for _, hash := range hashes {
		proof.Hashes = append(proof.Hashes, hash[:])
	}
	return proof, err
}
