package tiles

import (
	"iter"
	"slices"

	"golang.org/x/mod/sumdb/tlog"
)

// Edge is a tree's right edge: the partial tile of each level. It gives the root, and is all that
// the tree needs to grow. The zero Edge is the empty tree.
type Edge struct {
	Size   int64
	Levels [][]byte // level 0 first
}

// ReadEdge loads the edge of a tree of that size. Only Matches vouches for it.
func ReadEdge(size int64, read Source) (e Edge, err error) {
	for e.Size = size; size > 0; size >>= Height {
		e.Levels = append(e.Levels, nil)
	}
	for tile := range e.Tiles() {
		if e.Levels[tile.L], err = read(tile); err != nil {
			return Edge{}, err
		}
	}
	return e, nil
}

// Tiles yields the partial tiles from the top down, which is also from the oldest entries to the newest.
func (e Edge) Tiles() iter.Seq2[tlog.Tile, []byte] {
	return func(yield func(tlog.Tile, []byte) bool) {
		for level, hashes := range slices.Backward(e.Levels) {
			if tile := At(level, e.Size>>(Height*(level+1)), e.Size); tile.W > 0 && !yield(tile, hashes) {
				return
			}
		}
	}
}

// Append adds a leaf's hash, and calls filled with each tile that this completes. It changes no
// hash in place, so a Clone stays as it was.
func (e *Edge) Append(hash tlog.Hash, filled func(tlog.Tile, []byte)) {
	e.Size++
	for level := 0; ; level++ {
		if level == len(e.Levels) {
			e.Levels = append(e.Levels, nil)
		}
		e.Levels[level] = append(e.Levels[level], hash[:]...)
		hashes := e.Levels[level]
		if len(hashes) < Width*tlog.HashSize {
			return
		}
		filled(At(level, e.Size>>(Height*(level+1))-1, e.Size), hashes)
		e.Levels[level], hash = nil, Hash(hashes)
	}
}

// Clone returns the edge as it is now, to be read while e grows.
func (e Edge) Clone() Edge { return Edge{e.Size, slices.Clone(e.Levels)} }

// Tree returns the size and the RFC 6962 root.
func (e Edge) Tree() (tlog.Tree, error) {
	root, err := tlog.TreeHash(e.Size, Source(func(tile tlog.Tile) ([]byte, error) { return e.Levels[tile.L], nil }).Hashes(e.Size))
	return tlog.Tree{N: e.Size, Hash: root}, err
}

// Matches reports whether e, wherever it came from, is exactly the edge of tree.
func (e Edge) Matches(tree tlog.Tree) bool {
	size := tree.N
	for _, hashes := range e.Levels {
		if size == 0 || int64(len(hashes)) != size%Width*tlog.HashSize {
			return false
		}
		size >>= Height
	}
	if size != 0 || e.Size != tree.N {
		return false
	}
	own, err := e.Tree()
	return err == nil && own == tree
}
