package transparency_test

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/protocol/translog"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	hsmtest.Cleanup()
	os.Exit(code)
}

// addEvent makes an event of the cheapest kind.
func addEvent(r *coretest.Replica, name ...any) {
	r.T.Helper()
	r.End("session", harness.Target("session", name...))
}

// settle grows the tree until a checkpoint covers the whole journal, and returns it.
func settle(r *coretest.Replica, db *coretest.DB) tlog.Tree {
	r.T.Helper()
	r.ChoresUntil("a checkpoint over the journal", func() bool {
		return db.Count(`head JOIN checkpoint USING (size) WHERE note <> ''`) == 1
	})
	return servedTree(r)
}

func servedTree(r *coretest.Replica) tlog.Tree {
	r.T.Helper()
	checkpoint, err := r.Checkpoint(r.T.Context())
	r.OK(err)
	return open(r, checkpoint)
}

// open returns the tree of a checkpoint, which the log key must have signed.
func open(r *coretest.Replica, checkpoint string) tlog.Tree {
	r.T.Helper()
	text, err := r.LogKey()
	r.OK(err)
	key, err := translog.ParseKey(text)
	r.OK(err)
	tree, err := key.VerifyCheckpoint(checkpoint)
	r.OK(err)
	return tree
}

// tileReader is a tlog.TileReader.
type tileReader struct{ *coretest.Replica }

func (tileReader) Height() int                     { return 8 }
func (tileReader) SaveTiles([]tlog.Tile, [][]byte) {}

func (r tileReader) ReadTiles(tiles []tlog.Tile) (data [][]byte, _ error) {
	for _, tile := range tiles {
		hashes, err := r.Tile(r.T.Context(), false, strings.TrimPrefix(tile.Path(), "tile/8/"))
		if err != nil {
			return nil, err
		}
		data = append(data, hashes)
	}
	return data, nil
}

// checkExtends proves from the served tiles that tree begins with old.
func checkExtends(r *coretest.Replica, old, tree tlog.Tree) {
	r.T.Helper()
	proof, err := tlog.ProveTree(tree.N, old.N, tlog.TileHashReader(tree, tileReader{r}))
	if err == nil {
		err = tlog.CheckTree(proof, tree.N, tree.Hash, old.N, old.Hash)
	}
	if err != nil {
		r.T.Errorf("the tree of %d does not extend that of %d: %v", tree.N, old.N, err)
	}
}
