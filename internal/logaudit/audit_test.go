package logaudit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/tiles"
)

// memoryLog is a log's entries and its tiles, which need not agree.
type memoryLog struct {
	entries [][]byte
	tiles   map[[2]int64][]byte
	edge    tiles.Edge
	tree    tlog.Tree
}

func build(entries [][]byte) memoryLog {
	m := memoryLog{entries: entries, tiles: map[[2]int64][]byte{}}
	save := func(tile tlog.Tile, hashes []byte) { m.tiles[[2]int64{int64(tile.L), tile.N}] = hashes }
	for _, entry := range entries {
		m.edge.Append(tlog.RecordHash(entry), save)
	}
	for tile, hashes := range m.edge.Tiles() {
		save(tile, hashes)
	}
	m.tree, _ = m.edge.Tree()
	return m
}

func honest(size int) memoryLog {
	entries := make([][]byte, size)
	for i := range entries {
		entries[i] = fmt.Append(nil, i)
	}
	return build(entries)
}

func (m memoryLog) log() Log {
	return Log{Progress: func(int64) {}, Fetch: func(_ context.Context, tile tlog.Tile) ([]byte, error) {
		if tile.L == tiles.Entries {
			return tiles.Bundle(m.entries[tile.N*tiles.Width:][:tile.W]), nil
		}
		if hashes := m.tiles[[2]int64{int64(tile.L), tile.N}]; len(hashes) >= tile.W*tlog.HashSize {
			return hashes[:tile.W*tlog.HashSize], nil
		}
		return nil, nil
	}}
}

// edit changes entries, and the tiles of that many levels to match. It also returns the root that would fit.
func (m memoryLog) edit(changes map[int]string, levels int64) (memoryLog, tlog.Tree) {
	m.entries, m.tiles = slices.Clone(m.entries), maps.Clone(m.tiles)
	for i, entry := range changes {
		m.entries[i] = []byte(entry)
	}
	forged := build(m.entries)
	for id, hashes := range forged.tiles {
		if id[0] < levels {
			m.tiles[id] = hashes
		}
	}
	return m, forged.tree
}

func expect(t *testing.T, err error, kind string, span *Span) {
	t.Helper()
	fault, _ := errors.AsType[*Fault](err)
	if fault == nil || fault.Kind != kind || fmt.Sprint(fault.Entries) != fmt.Sprint(span) {
		t.Errorf("got %#v (%v), want %s at %v", fault, err, kind, span)
	}
}

func TestAnHonestLogPassesFromEverySize(t *testing.T) {
	sizes := []int{0, 1, 255, 256, 257, 512, 1500}
	for i, size := range sizes {
		m := honest(size)
		for _, earlier := range sizes[:i+1] {
			var hashed int64
			log, before := m.log(), honest(earlier)
			log.Progress = func(n int64) { hashed += n }
			if edge, err := log.Audit(t.Context(), before.edge, m.tree); err != nil || !edge.Matches(m.tree) || hashed != int64(size) {
				t.Errorf("from %d to %d: %d entries hashed: %v", earlier, size, hashed, err)
			}
			if err := log.Extends(t.Context(), before.tree, m.tree); err != nil {
				t.Errorf("from %d to %d: %v", earlier, size, err)
			}
		}
	}
}

func TestWhatCanBeNamed(t *testing.T) {
	type edits = map[int]string
	for name, c := range map[string]struct {
		size, remembered int
		changes          edits
		levels           int64 // of rewritten tiles
		signed           bool  // the attacker has the log key
		kind             string
		span             Span
	}{
		"the first entry":                {1000, 0, edits{0: "x"}, 0, false, kindAltered, Span{0, 0}},
		"the last entry":                 {1000, 0, edits{999: "x"}, 0, false, kindAltered, Span{999, 999}},
		"the first of several":           {1000, 600, edits{255: "x", 256: "", 900: "x"}, 0, false, kindAltered, Span{255, 255}},
		"a deletion":                     {1000, 600, edits{700: "", 701: "x"}, 0, false, kindDeleted, Span{700, 700}},
		"under three levels":             {66_000, 0, edits{40_000: "x", 65_999: "x"}, 0, false, kindAltered, Span{40_000, 40_000}},
		"with its tile":                  {1000, 0, edits{300: "x"}, 1, false, kindAltered, Span{256, 511}},
		"with two of three levels":       {66_000, 0, edits{300: "x"}, 2, false, kindAltered, Span{0, 65_535}},
		"with every tile":                {1000, 0, edits{300: "x"}, 2, false, kindAltered, Span{0, 999}},
		"with every tile, remembered":    {1000, 600, edits{300: "x"}, 2, false, kindAltered, Span{256, 511}},
		"with every tile, on the edge":   {1000, 600, edits{550: "x"}, 2, false, kindAltered, Span{550, 550}},
		"with every tile, since":         {1000, 600, edits{700: "x"}, 2, false, kindAltered, Span{600, 999}},
		"with its tile, since":           {1000, 600, edits{700: "x"}, 1, false, kindAltered, Span{600, 767}},
		"a deletion with its tile":       {1000, 0, edits{300: ""}, 1, false, kindDeleted, Span{256, 300}},
		"a fork":                         {1000, 600, edits{550: "x"}, 2, true, kindForked, Span{550, 550}},
		"a fork of the remembered size":  {512, 512, edits{3: "x"}, 2, true, kindForked, Span{0, 255}},
		"a fork that left the old tiles": {1000, 600, edits{3: "x"}, 0, true, kindForked, Span{3, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			before := honest(c.remembered)
			m, forged := honest(c.size).edit(c.changes, c.levels)
			if c.signed {
				m.tree = forged
				expect(t, m.log().Extends(t.Context(), before.tree, m.tree), kindForked, nil)
			}
			_, err := m.log().Audit(t.Context(), before.edge, m.tree)
			expect(t, err, c.kind, &c.span)
		})
	}
}

func TestTilesCannotFrameAnInnocentEntry(t *testing.T) {
	m := honest(1000)
	decoy, _ := m.edit(map[int]string{5: "x"}, 1)
	decoy.entries = m.entries
	_, err := decoy.log().Audit(t.Context(), tiles.Edge{}, m.tree)
	expect(t, err, kindTileDamaged, nil)

	decoy, _ = decoy.edit(map[int]string{600: "x"}, 0)
	_, err = decoy.log().Audit(t.Context(), tiles.Edge{}, m.tree)
	expect(t, err, kindAltered, &Span{600, 600})
}

func TestEveryMissingTileIsNoticed(t *testing.T) {
	for id := range honest(600).tiles {
		m := honest(600)
		delete(m.tiles, id)
		_, err := m.log().Audit(t.Context(), tiles.Edge{}, m.tree)
		expect(t, err, kindTileDamaged, nil)
	}
}

func TestALogThatShrank(t *testing.T) {
	before, m := honest(300), honest(298)
	_, err := m.log().Audit(t.Context(), before.edge, m.tree)
	expect(t, err, kindShrank, &Span{298, 299})
	expect(t, m.log().Extends(t.Context(), before.tree, m.tree), kindShrank, &Span{298, 299})
}

func TestAnOutageIsNoVerdict(t *testing.T) {
	m, outage := honest(600), errors.New("outage")
	for failing := range int64(7) { // three bundles, their tiles, and one above
		var calls atomic.Int64
		log := m.log()
		log.Fetch = func(ctx context.Context, tile tlog.Tile) ([]byte, error) {
			if calls.Add(1)-1 == failing {
				return nil, outage
			}
			return m.log().Fetch(ctx, tile)
		}
		if _, err := log.Audit(t.Context(), tiles.Edge{}, m.tree); !errors.Is(err, outage) {
			t.Errorf("with request %d failing: %v", failing, err)
		}
	}
}

func TestItReadsOnlyALittleAhead(t *testing.T) {
	m := honest(40 * tiles.Width)
	var hashed atomic.Int64
	log := Log{Progress: func(n int64) { hashed.Add(n) }, Fetch: func(ctx context.Context, tile tlog.Tile) ([]byte, error) {
		if ahead := tile.N - hashed.Load()/tiles.Width; tile.L == tiles.Entries && ahead >= concurrency {
			t.Errorf("it fetches %d bundles ahead", ahead)
		}
		return m.log().Fetch(ctx, tile)
	}}
	if _, err := log.Audit(t.Context(), tiles.Edge{}, m.tree); err != nil {
		t.Fatal(err)
	}
}
