package logaudit

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/tiles"
)

// The kinds of Fault.
const (
	kindAltered     = "entry_altered"
	kindDeleted     = "entry_deleted"
	kindForked      = "log_forked"
	kindShrank      = "log_shrank"
	kindTileDamaged = "tile_damaged"
)

// Fault is evidence that a log was changed.
type Fault struct {
	Kind    string `json:"error"`
	Detail  string `json:"detail"`
	Entries *Span  `json:"entries,omitzero"` // where the first entry at fault lies
}

func (f *Fault) Error() string { return f.Detail }

// Span is a run of entries, with both of its ends.
type Span struct {
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

// emptyEntry is the hash of what a registry serves in place of a missing row.
var emptyEntry = tlog.RecordHash(nil)

var errUnsteady = errors.New("the log's entries do not match its checkpoint, and changed while they were read: audit it again")

func shrank(from, to int64) *Fault {
	return &Fault{kindShrank, fmt.Sprintf("the log shrank from %d entries to %d: entry %d and all after it are gone", from, to, to), &Span{to, from - 1}}
}

// locate finds the first entry that changed. It believes a hash only if the remembered edge or the signed
// root vouches for it, since whoever can edit a row can edit the tiles too, and point at an innocent entry.
func (l Log) locate(ctx context.Context, p *pass, remembered tiles.Edge, signed tlog.Tree) error {
	span, err := l.narrow(ctx, remembered, p.prefix)
	if err == nil && span == nil { // what the last audit saw is intact
		var served tiles.Edge
		span = &Span{0, signed.N - 1}
		if served, err = tiles.ReadEdge(signed.N, l.source(ctx)); err == nil && served.Matches(signed) {
			span, err = l.narrow(ctx, served, p.edge)
		}
		if span != nil {
			span.First = max(span.First, remembered.Size)
		}
	}
	if err != nil {
		return err
	} else if span == nil || span.First > span.Last {
		return &Fault{Kind: kindForked, Detail: "the log key signed a checkpoint that does not agree with the entries that the last audit saw"}
	}
	fault := &Fault{kindAltered, fmt.Sprintf("entry %d was altered", span.First), span}
	switch {
	case span.First == p.firstEmpty:
		fault.Kind, fault.Detail, span.Last = kindDeleted, fmt.Sprintf("entry %d was deleted", span.First), span.First
	case span.First < p.firstEmpty && p.firstEmpty <= span.Last:
		fault.Kind, span.Last = kindDeleted, p.firstEmpty
		fault.Detail = fmt.Sprintf("entry %d was deleted, and the tiles were rewritten too, so entries from %d up to it may have been altered", span.Last, span.First)
	case span.First < span.Last:
		fault.Detail = fmt.Sprintf("one or more of entries %d to %d were altered, and the tiles that would tell which were rewritten too", span.First, span.Last)
	}
	if p.edge.Matches(signed) {
		fault.Kind, fault.Detail = kindForked, "the log forked, since its key signed a history other than the one that the last audit saw: "+fault.Detail
	}
	return fault
}

// narrow compares a trusted edge with the entries' own, of the same size. It returns nil if they agree.
func (l Log) narrow(ctx context.Context, trusted, own tiles.Edge) (*Span, error) {
	for tile, hashes := range trusted.Tiles() {
		if span, err := l.descend(ctx, tile, hashes, own.Levels[tile.L]); err != nil || span != nil {
			return span, err
		}
	}
	return nil, nil
}

// descend follows the first hash of a tile that differs, for as long as the served tiles are the trusted ones.
func (l Log) descend(ctx context.Context, tile tlog.Tile, trusted, own []byte) (*Span, error) {
	for i := range tile.W {
		want := tlog.Hash(trusted[i*tlog.HashSize:])
		if want == tlog.Hash(own[i*tlog.HashSize:]) {
			continue
		}
		n, shift := tile.N*tiles.Width+int64(i), tiles.Height*tile.L
		span := &Span{n << shift, (n+1)<<shift - 1}
		if tile.L == 0 {
			return span, nil
		}
		below := tiles.At(tile.L-1, n, span.Last+1)
		served, err := l.Fetch(ctx, below)
		if err != nil || len(served) != tiles.Width*tlog.HashSize || tiles.Hash(served) != want {
			return span, err
		}
		if own, err = l.ownTile(ctx, span); err != nil {
			return nil, err
		}
		if span, err = l.descend(ctx, below, served, own); err == nil && span == nil {
			err = errUnsteady
		}
		return span, err
	}
	return nil, nil
}

// ownTile reads a span again for the one full tile that covers it. To have kept every tile would take unbounded memory.
func (l Log) ownTile(ctx context.Context, span *Span) (top []byte, err error) {
	var edge tiles.Edge
	err = l.eachBundle(ctx, span.First, span.Last+1, func(b bundle) error {
		for _, hash := range b.hashes {
			edge.Append(hash, func(_ tlog.Tile, hashes []byte) { top = hashes })
		}
		return nil
	})
	return top, err
}
