// Package tiles holds the arithmetic of a C2SP tiled log, for the registry that builds one and the client that audits it.
package tiles

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/mod/sumdb/tlog"
)

const (
	// Height is the number of the tree's levels in one tile.
	Height = 8
	// Width is the number of hashes in a full tile, and of entries in a full bundle.
	Width = 1 << Height
	// Entries is the level of a bundle of entries.
	Entries = -1
	// MaxSize bounds a log. RFC 8785 carries no larger sequence number exactly.
	MaxSize = 1 << 53

	tlogPrefix = "tile/8/" // tlog's paths have the height in them, and say data for entries
)

// At returns tile n of a level, as wide as it is in a tree of that size.
func At(level int, n, size int64) tlog.Tile {
	return tlog.Tile{H: Height, L: level, N: n, W: int(min(size>>(Height*max(level, 0))-n*Width, Width))}
}

// Path returns a tile's C2SP path after tile/, such as 0/x001/234.p/5 or entries/007.
func Path(tile tlog.Tile) string {
	return strings.Replace(strings.TrimPrefix(tile.Path(), tlogPrefix), "data/", "entries/", 1)
}

// ParsePath is the inverse of Path. A tile has one spelling.
func ParsePath(path string) (tlog.Tile, bool) {
	tile, err := tlog.ParseTilePath(tlogPrefix + strings.Replace(path, "entries/", "data/", 1))
	return tile, err == nil && tile.L < 7 && tile.N >= 0 && tile.N < MaxSize/Width && Path(tile) == path
}

// A Source returns a tile's bytes, or none if the log lacks the tile.
type Source func(tlog.Tile) ([]byte, error)

// Hashes reads the hashes of a tree of that size. Nothing vouches for them: check the proof that is made of them.
func (read Source) Hashes(size int64) tlog.HashReader {
	return tlog.HashReaderFunc(func(indexes []int64) (_ []tlog.Hash, err error) {
		found, loaded := make([]tlog.Hash, len(indexes)), map[tlog.Tile][]byte{}
		for i, index := range indexes {
			tile := tlog.TileForIndex(Height, index)
			if tile = At(tile.L, tile.N, size); loaded[tile] == nil {
				if loaded[tile], err = read(tile); err != nil {
					return nil, err
				}
			}
			if found[i], err = tlog.HashFromTile(tile, loaded[tile], index); err != nil {
				return nil, fmt.Errorf("the log's tile %s is missing or cut short", Path(tile))
			}
		}
		return found, nil
	})
}

// Hash returns the hash that stands for a full tile on the level above.
func Hash(hashes []byte) tlog.Hash {
	if len(hashes) == tlog.HashSize {
		return tlog.Hash(hashes)
	}
	return tlog.NodeHash(Hash(hashes[:len(hashes)/2]), Hash(hashes[len(hashes)/2:]))
}

// Bundle joins entries, each of less than 64 KiB.
func Bundle(entries [][]byte) (bundle []byte) {
	for _, entry := range entries {
		bundle = append(binary.BigEndian.AppendUint16(bundle, uint16(len(entry))), entry...)
	}
	return bundle
}

// ParseBundle splits a bundle of n entries.
func ParseBundle(bundle []byte, n int) ([][]byte, error) {
	entries := make([][]byte, n)
	for i := range entries {
		if len(bundle) < 2 || len(bundle)-2 < int(binary.BigEndian.Uint16(bundle)) {
			return nil, errors.New("it is missing or cut short")
		}
		end := 2 + int(binary.BigEndian.Uint16(bundle))
		entries[i], bundle = bundle[2:end], bundle[end:]
	}
	if len(bundle) > 0 {
		return nil, errors.New("it has bytes after its last entry")
	}
	return entries, nil
}
