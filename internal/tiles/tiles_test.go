package tiles

import (
	"bytes"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/mod/sumdb/tlog"
)

// The reference is tlog's own tree, which stores every hash.
func TestEdgeAgreesWithTlog(t *testing.T) {
	var (
		edge   Edge
		stored []tlog.Hash
	)
	reference := tlog.HashReaderFunc(func(indexes []int64) (found []tlog.Hash, _ error) {
		for _, index := range indexes {
			found = append(found, stored[index])
		}
		return found, nil
	})
	read := func(tile tlog.Tile) ([]byte, error) { return tlog.ReadTileData(tile, reference) }
	full := map[int]int{}
	for n := range int64(70_000) {
		record := []byte(strconv.FormatInt(n, 10))
		more, _ := tlog.StoredHashes(n, record, reference)
		stored = append(stored, more...)
		edge.Append(tlog.RecordHash(record), func(tile tlog.Tile, hashes []byte) {
			if want, err := read(tile); err != nil || tile.N != int64(full[tile.L]) || !bytes.Equal(hashes, want) {
				t.Fatalf("tile %s is wrong: %v", Path(tile), err)
			}
			full[tile.L]++
		})
		if !slices.Contains([]int64{1, 2, 3, 255, 256, 257, 512, 65_535, 65_536, 65_537, 65_792, 70_000}, edge.Size) {
			continue
		}
		root, _ := tlog.TreeHash(edge.Size, reference)
		tree := tlog.Tree{N: edge.Size, Hash: root}
		loaded, err := ReadEdge(edge.Size, read)
		if err != nil || !edge.Matches(tree) || !loaded.Matches(tree) {
			t.Fatalf("the edge of %d entries does not give tlog's root: %v", edge.Size, err)
		}
		for level, hashes := range loaded.Levels {
			wrong := [][]byte{append(bytes.Clone(hashes), root[:]...)}
			if len(hashes) > 0 {
				wrong = append(wrong, hashes[1:], append([]byte{hashes[0] ^ 1}, hashes[1:]...))
			}
			for _, hashes := range wrong {
				damaged := loaded.Clone()
				if damaged.Levels[level] = hashes; damaged.Matches(tree) {
					t.Errorf("a damaged level %d of %d entries passes", level, edge.Size)
				}
			}
		}
	}
	// The example in C2SP tlog-tiles.
	var partial []string
	for tile := range edge.Tiles() {
		partial = append(partial, Path(tile))
	}
	if full[0] != 273 || full[1] != 1 || !slices.Equal(partial, []string{"2/000.p/1", "1/001.p/17", "0/273.p/112"}) {
		t.Errorf("got the full tiles %v and the partial ones %v", full, partial)
	}
}

func TestPaths(t *testing.T) {
	for path, want := range map[string]tlog.Tile{
		"0/000": {H: 8, W: 256}, "1/x001/x234/067.p/255": {H: 8, L: 1, N: 1234067, W: 255}, "entries/x001/000.p/1": {H: 8, L: -1, N: 1000, W: 1},
	} {
		if got, ok := ParsePath(path); !ok || got != want {
			t.Errorf("%s gives %v", path, got)
		}
	}
	for _, path := range []string{"", "0", "0/0", "00/000", "0/x000/001", "0/001/000", "0/000.p/0", "0/000.p/256", "0/000.p/01", "0/000/", "-1/000",
		"data/000", "0/entries/000", "entries/entries/000", "64/000", "0/x009/x223/x372/x036/x854/x775/808"} {
		if tile, ok := ParsePath(path); ok {
			t.Errorf("%q passes as %v", path, tile)
		}
	}
}

func FuzzParsePath(f *testing.F) {
	for _, seed := range []string{"0/000", "entries/x001/234.p/5", "data/000"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, path string) {
		tile, ok := ParsePath(path)
		if ok && (tile.W < 1 || tile.W > Width || tile.N*Width < 0 || (tile.L == Entries) != (path[0] == 'e')) {
			t.Fatalf("%q gives %v", path, tile)
		}
	})
}

func FuzzParseBundle(f *testing.F) {
	for _, seed := range []string{"\x00\x01a\x00\x00", "\x00\x01a\x00", "\x00\x01a\x00\x00b", "\x00\x00\xff\xffb", ""} {
		f.Add([]byte(seed), uint8(2))
	}
	f.Fuzz(func(t *testing.T, bundle []byte, n uint8) {
		if entries, err := ParseBundle(bundle, int(n)); err == nil && (len(entries) != int(n) || !bytes.Equal(Bundle(entries), bundle)) {
			t.Fatalf("%q gives %q", bundle, entries)
		}
	})
}
