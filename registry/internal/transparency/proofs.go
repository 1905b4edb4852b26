package transparency

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/tiles"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Checkpoint returns the latest signed checkpoint.
func (l *Log) Checkpoint(ctx context.Context) (string, error) {
	return l.WitnessedCheckpoint(ctx, api.Witnessed{})
}

// WitnessedCheckpoint returns the newest checkpoint that has the wanted cosignatures, or else the latest.
func (l *Log) WitnessedCheckpoint(ctx context.Context, wanted api.Witnessed) (string, error) {
	checkpoint, err := l.witnessedOver(ctx, 0, wanted)
	return checkpoint.Note, err
}

// witnessedOver never waits for a witness: if none of the cosigned checkpoints will do, it gives the latest.
func (l *Log) witnessedOver(ctx context.Context, index int64, wanted api.Witnessed) (store.Checkpoint, error) {
	if wanted.Quorum > 0 {
		checkpoint, err := l.Store.WitnessedCheckpoint(ctx, wanted)
		if !errors.Is(err, store.ErrNotFound) && (err != nil || checkpoint.Size > index) {
			return checkpoint, err
		}
	}
	return l.checkpointOver(ctx, index)
}

// checkpointOver waits briefly for a checkpoint that covers an event, since the tree trails the journal.
func (l *Log) checkpointOver(ctx context.Context, index int64) (store.Checkpoint, error) {
	for tries := 30; tries > 0; tries-- {
		checkpoint, err := l.Store.Checkpoint(ctx)
		covers := checkpoint.Size > index && checkpoint.Note != ""
		if err != nil || (covers && (tries == 1 || !l.awaitsNewKey(checkpoint.Note))) {
			return checkpoint, err
		}
		timing.Pause(ctx, journal.PollInterval)
	}
	return store.Checkpoint{}, refusal.New(refusal.Unavailable, "log_behind", "no checkpoint covers that event yet: try again shortly")
}

// Tile returns a C2SP tile of hashes by its path after tile/, such as 0/x001/234.p/5,
// or a bundle of entries by its path after tile/entries/.
func (l *Log) Tile(ctx context.Context, entries bool, path string) ([]byte, error) {
	if entries {
		path = "entries/" + path
	}
	if tile, ok := tiles.ParsePath(path); ok && entries == (tile.L == tiles.Entries) {
		read := l.hashTiles(ctx)
		if entries {
			read = func(tile tlog.Tile) ([]byte, error) { return l.bundle(ctx, tile) }
		}
		if data, err := read(tile); err != nil || data != nil {
			return data, err
		}
	}
	return nil, refusal.New(refusal.NotFound, "tile_not_found", "the log has no such tile: derive the path from the current checkpoint's size")
}

func (l *Log) hashTiles(ctx context.Context) tiles.Source {
	return storedTiles(func(level int, n int64) ([]byte, error) { return l.Store.Tile(ctx, level, n) })
}

// storedTiles cuts a partial tile from the row, which may have grown since.
func storedTiles(read func(level int, n int64) ([]byte, error)) tiles.Source {
	return func(tile tlog.Tile) ([]byte, error) {
		hashes, err := read(tile.L, tile.N)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		} else if len(hashes) < tile.W*tlog.HashSize {
			return nil, nil
		}
		return hashes[:tile.W*tlog.HashSize], nil
	}
}

// bundle returns nil for entries that no checkpoint covers.
func (l *Log) bundle(ctx context.Context, tile tlog.Tile) ([]byte, error) {
	start := tile.N * tiles.Width
	if checkpoint, err := l.Store.Checkpoint(ctx); err != nil || start+int64(tile.W) > checkpoint.Size {
		return nil, err
	}
	leaves, err := l.leaves(ctx, start, tile.W)
	if err != nil {
		return nil, err
	}
	return tiles.Bundle(leaves), nil
}

// leaves leaves empty the place of an event that is gone, doubled or unreadable, so that an auditor can name it.
func (l *Log) leaves(ctx context.Context, start int64, n int) ([][]byte, error) {
	events, err := l.Store.EventRange(ctx, start, start+int64(n))
	leaves := make([][]byte, n)
	for i, event := range events {
		leaf, err := event.Leaf()
		if err != nil || len(leaf) >= 1<<16 || (i > 0 && events[i-1].Seq == event.Seq) {
			leaf = nil
		}
		leaves[event.Seq-start] = leaf
	}
	return leaves, err
}

// ProofOf proves that the agent's AID with that hash, in hex, is in the log. Older revisions are there too.
func (l *Log) ProofOf(ctx context.Context, id, aidHash string) (api.InclusionProof, error) {
	return l.WitnessedProofOf(ctx, id, aidHash, api.Witnessed{})
}

// WitnessedProofOf is ProofOf under the newest checkpoint that has the wanted cosignatures, if that covers the AID.
func (l *Log) WitnessedProofOf(ctx context.Context, id, aidHash string, wanted api.Witnessed) (api.InclusionProof, error) {
	if sum, err := hex.DecodeString(aidHash); err != nil || len(sum) != sha256.Size {
		return api.InclusionProof{}, refusal.Invalidf("aid_sha256 must be the SHA-256 of the AID's bytes, as 64 hex digits")
	}
	index, err := l.Store.EventOfAID(ctx, id, strings.ToLower(aidHash))
	if err != nil {
		return api.InclusionProof{}, refusal.IfMissing(err, refusal.New(refusal.NotFound, string(translog.NotLogged), "the log holds no AID of that agent with that aid_sha256"))
	}
	return l.Prove(ctx, index, wanted)
}

// Prove proves that the event with that number is in the log.
func (l *Log) Prove(ctx context.Context, index int64, wanted api.Witnessed) (api.InclusionProof, error) {
	checkpoint, err := l.witnessedOver(ctx, index, wanted)
	if err != nil {
		return api.InclusionProof{}, err
	}
	leaves, err := l.leaves(ctx, index, 1)
	if err != nil {
		return api.InclusionProof{}, err
	}
	hashes, err := tlog.ProveRecord(checkpoint.Size, index, l.hashTiles(ctx).Hashes(checkpoint.Size))
	proof := api.InclusionProof{Index: index, Leaf: leaves[0], Checkpoint: checkpoint.Note}
	for _, hash := range hashes {
		proof.Hashes = append(proof.Hashes, hash[:])
	}
	return proof, err
}
