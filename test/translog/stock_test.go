package translog_test

// The client in this file knows the specs and x/mod, and none of the project's code.

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// stockClient is a tlog.TileReader.
type stockClient struct{ url, credential string }

func (c stockClient) fetch(path string) []byte {
	response, body := get(c.url+path, c.credential)
	if response.StatusCode != http.StatusOK {
		panic(fmt.Sprintf("%s answered %d: %s", path, response.StatusCode, body))
	}
	return body
}

func (stockClient) Height() int                     { return 8 }
func (stockClient) SaveTiles([]tlog.Tile, [][]byte) {}

func (c stockClient) ReadTiles(tiles []tlog.Tile) (data [][]byte, _ error) {
	for _, tile := range tiles {
		// C2SP leaves the height out of tlog's paths.
		data = append(data, c.fetch("/v1/log/"+strings.NewReplacer("tile/8/data/", "tile/entries/", "tile/8/", "tile/").Replace(tile.Path())))
	}
	return data, nil
}

func (c stockClient) open(t *testing.T, checkpoint []byte) tlog.Tree {
	t.Helper()
	verifier := must(note.NewVerifier(string(c.fetch("/v1/log/key"))))
	opened, err := note.Open(checkpoint, note.VerifierList(verifier))
	if err != nil {
		t.Fatalf("%v:\n%s", err, checkpoint)
	}
	lines := strings.Split(opened.Text, "\n")
	if len(lines) != 4 || lines[0] != verifier.Name() {
		t.Fatalf("this is no checkpoint of %s:\n%s", verifier.Name(), checkpoint)
	}
	return tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

func (c stockClient) tree(t *testing.T) tlog.Tree {
	t.Helper()
	return c.open(t, c.fetch("/v1/log/checkpoint"))
}

func (c stockClient) entries(tree tlog.Tree) (entries [][]byte) {
	for n := int64(0); n*256 < tree.N; n++ {
		bundle := must(c.ReadTiles([]tlog.Tile{{H: 8, L: -1, N: n, W: int(min(tree.N-n*256, 256))}}))[0]
		for len(bundle) > 0 {
			end := 2 + int(binary.BigEndian.Uint16(bundle))
			entries, bundle = append(entries, bundle[2:end]), bundle[end:]
		}
	}
	return entries
}

func (c stockClient) checkExtends(t *testing.T, old, tree tlog.Tree) {
	t.Helper()
	proof, err := tlog.ProveTree(tree.N, old.N, tlog.TileHashReader(tree, c))
	if err == nil {
		err = tlog.CheckTree(proof, tree.N, tree.Hash, old.N, old.Hash)
	}
	if err != nil {
		t.Errorf("the tree of %d does not extend that of %d: %v", tree.N, old.N, err)
	}
}

func TestAStockClientVerifiesTheLog(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	anyone, reader := stockClient{url: r.URL}, stockClient{r.URL, r.Admin}
	register(t, r, "early")
	var trees []tlog.Tree
	for _, size := range []int64{255, 256, 257, 600} {
		addEvents(t, r, fmt.Sprint(size, "-"), int(size-settle(t, r)))
		settle(t, r)
		if trees = append(trees, anyone.tree(t)); trees[len(trees)-1].N != size {
			t.Fatalf("got %v, want a last size of %d", trees, size)
		}
	}
	register(t, r, "late")
	settle(t, r)
	tree := anyone.tree(t)
	entries := reader.entries(tree)
	for _, old := range append(trees, tree) {
		anyone.checkExtends(t, old, tree)
		for _, index := range []int64{0, old.N / 2, old.N - 1} { // an old checkpoint's partial tiles are still served
			proof := must(tlog.ProveRecord(old.N, index, tlog.TileHashReader(old, anyone)))
			if err := tlog.CheckRecord(proof, old.N, old.Hash, index, tlog.RecordHash(entries[index])); err != nil {
				t.Errorf("entry %d of %d: %v", index, old.N, err)
			}
		}
	}
	for _, id := range []string{"early", "late"} {
		var proof struct {
			Index      int64
			Leaf       []byte
			Hashes     tlog.RecordProof
			Checkpoint string
		}
		if err := json.Unmarshal(anyone.fetch("/v1/agents/"+id+"/proof"), &proof); err != nil {
			t.Fatal(err)
		}
		signed := anyone.open(t, []byte(proof.Checkpoint))
		if err := tlog.CheckRecord(proof.Hashes, signed.N, signed.Hash, proof.Index, tlog.RecordHash(proof.Leaf)); err != nil {
			t.Errorf("%s: %v", id, err)
		}
		leaf := string(proof.Leaf)
		if leaf != string(entries[proof.Index]) || !strings.Contains(leaf, `"subject":"`+id+`"`) ||
			!strings.Contains(leaf, fmt.Sprintf(`"aid_sha256":"%x"`, sha256.Sum256(anyone.fetch("/v1/agents/"+id+"/aid")))) {
			t.Errorf("%s has the leaf %s", id, leaf)
		}
	}
}
