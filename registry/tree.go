package registry

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/store"
)

const (
	tileHeight = 8
	tileWidth  = 1 << tileHeight
	// maxGrowth bounds one transaction of the tree.
	maxGrowth = 1 << 14
)

type tileID struct {
	level int
	n     int64
}

// tiles reads each tile once, and is the tree's tlog.HashReader.
type tiles struct {
	read   func(level int, n int64) ([]byte, error)
	loaded map[tileID][]byte
}

func newTiles(read func(level int, n int64) ([]byte, error)) *tiles {
	return &tiles{read, map[tileID][]byte{}}
}

func (t *tiles) get(id tileID) ([]byte, error) {
	hashes, ok := t.loaded[id]
	if ok {
		return hashes, nil
	}
	hashes, err := t.read(id.level, id.n)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	t.loaded[id] = hashes
	return hashes, nil
}

func (t *tiles) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	found := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		tile := tlog.TileForIndex(tileHeight, index)
		hashes, err := t.get(tileID{tile.L, tile.N})
		if err != nil {
			return nil, err
		}
		if found[i], err = tlog.HashFromTile(tile, hashes, index); err != nil {
			return nil, fmt.Errorf("the stored tile %s is damaged: %w", tile.Path(), err)
		}
	}
	return found, nil
}

// add puts hash at position n of a level. A tile that it fills gets its own hash on the level above.
func (t *tiles) add(level int, n int64, hash tlog.Hash, changed map[tileID]bool) error {
	id := tileID{level, n / tileWidth}
	hashes, err := t.get(id)
	if err != nil {
		return err
	}
	if int64(len(hashes)) != n%tileWidth*tlog.HashSize {
		return fmt.Errorf("the stored tile %d/%d does not end where the checkpoint does", id.level, id.n)
	}
	t.loaded[id], changed[id] = append(hashes, hash[:]...), true
	if n%tileWidth < tileWidth-1 {
		return nil
	}
	return t.add(level+1, id.n, subtreeHash(t.loaded[id]), changed)
}

func subtreeHash(hashes []byte) tlog.Hash {
	if len(hashes) == tlog.HashSize {
		return tlog.Hash(hashes)
	}
	return tlog.NodeHash(subtreeHash(hashes[:len(hashes)/2]), subtreeHash(hashes[len(hashes)/2:]))
}

// checkpointText is the body of a C2SP checkpoint.
func (t *tiles) checkpointText(origin string, size int64) (string, error) {
	root, err := tlog.TreeHash(size, t)
	return fmt.Sprintf("%s\n%d\n%s\n", origin, size, root), err
}

// growTree takes new events into the tree, and signs a checkpoint. Tiles and checkpoint commit together
// under one lock, from events that are committed and never change: so one size has one checkpoint.
func (r *Registry) growTree(ctx context.Context) (err error) {
	defer func() { r.logProblem.Store(&err) }()
	for target := r.view().head.Size; r.logSize.Load() < target; {
		size := int64(-1)
		err := r.store.GrowTree(ctx, func(tree *store.Tree) error {
			err := r.extendTree(ctx, tree, min(target, tree.Checkpoint.Size+maxGrowth))
			size = tree.Checkpoint.Size
			return err
		})
		if err != nil || size < 0 { // another replica is at it
			return err
		}
		r.logSize.Store(size)
	}
	return nil
}

func (r *Registry) extendTree(ctx context.Context, tree *store.Tree, size int64) error {
	old, t := tree.Checkpoint, newTiles(tree.Tile)
	if size <= old.Size {
		return nil
	}
	// Never sign on top of tiles that someone changed.
	if text, err := t.checkpointText(tree.Origin, old.Size); err != nil {
		return err
	} else if old.Note != "" && !strings.HasPrefix(old.Note, text) {
		return errors.New("the stored tiles do not match the last checkpoint")
	}
	events, err := tree.Events(old.Size, size)
	if err != nil {
		return err
	}
	changed := map[tileID]bool{}
	for n := old.Size; n < size; n++ {
		if len(events) == 0 || events[0].Seq != n {
			return fmt.Errorf("the journal lacks event %d", n)
		}
		leaf, err := events[0].Leaf()
		if err != nil {
			return err
		}
		if err := t.add(0, n, tlog.RecordHash(leaf), changed); err != nil {
			return err
		}
		events = events[1:]
	}
	text, err := t.checkpointText(tree.Origin, size)
	if err != nil {
		return err
	}
	key := r.signerFor(ctx, r.view().keys.active(aip.PurposeLog))
	_, verifier, err := noteVerifier(tree.Origin, key.Public)
	if err != nil {
		return err
	}
	signed, err := note.Sign(&note.Note{Text: text}, noteSigner{verifier, key})
	if err != nil {
		return err
	}
	for id := range changed {
		tree.SaveTile(id.level, id.n, t.loaded[id])
	}
	tree.Count(old.Size, size)
	tree.Checkpoint = store.Checkpoint{Size: size, Note: string(signed)}
	return nil
}

func noteVerifier(origin string, key aip.PublicKey) (string, note.Verifier, error) {
	public, _ := key.Crypto().(ed25519.PublicKey)
	text, err := note.NewEd25519VerifierKey(origin, public)
	if err != nil {
		return "", nil, err
	}
	verifier, err := note.NewVerifier(text)
	return text, verifier, err
}

type noteSigner struct {
	note.Verifier
	key aip.Signer
}

func (s noteSigner) Sign(message []byte) ([]byte, error) { return s.key.Sign(message) }
