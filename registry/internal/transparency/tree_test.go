package transparency_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func stalled(r *coretest.Replica) bool {
	return slices.Contains(r.Health().Problems, "the transparency log is not growing")
}

func TestTheLogKeyEndorsesNoEdit(t *testing.T) {
	t.Parallel()
	// forged is a tree of one entry whose checkpoint has the right text, and another's signature.
	const forged = `UPDATE tiles SET hashes = sha256('x'); UPDATE checkpoint SET size = 1,
		note = split_part(note, e'\n', 1) || e'\n1\n' || encode(sha256('x'), 'base64') || e'\n\n' || split_part(note, e'\n', 5) || e'\n'`
	for name, c := range map[string]struct {
		edit    string
		restart bool // the replica that saw the last checkpoint is gone
	}{
		"a tile":                     {`UPDATE tiles SET hashes = overlay(hashes PLACING sha256('x') FROM 1)`, true},
		"a missing tile":             {`DELETE FROM tiles`, true},
		"a tile and the checkpoint":  {forged, true},
		"a checkpoint ahead of time": {`UPDATE checkpoint SET size = 1000000`, true},
		"a blank checkpoint":         {`UPDATE checkpoint SET note = ''`, false},
		"an older checkpoint":        {`UPDATE checkpoint SET (size, note) = (SELECT size, note FROM older)`, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := coretest.New(t)
			db := r.DB()
			settle(r, db)
			db.SQL(`CREATE TABLE older AS TABLE checkpoint`)
			addEvent(r, "a")
			before := settle(r, db)
			if c.restart {
				r.Stop()
			}
			db.SQL(`CREATE TABLE good_tiles AS TABLE tiles; CREATE TABLE good AS TABLE checkpoint;` +
				c.edit + `; CREATE TABLE edited AS TABLE checkpoint`)
			if c.restart {
				r = r.Sibling()
			}
			addEvent(r, "b")
			r.ChoresUntil("health to show the stall", func() bool { return stalled(r) })
			if db.Count(`(TABLE checkpoint INTERSECT TABLE edited) same`) != 1 {
				t.Error("it signed a checkpoint over the edit")
			}
			db.SQL(`UPDATE checkpoint SET (size, note) = (SELECT size, note FROM good);
				DELETE FROM tiles; INSERT INTO tiles TABLE good_tiles`)
			checkExtends(r, before, settle(r, db))
			r.ChoresUntil("health to recover", func() bool { return !stalled(r) })
		})
	}
}

// The registry goes on while the tree's transaction fails at its very end, after the checkpoint was signed.
func TestAFailedCommitLeavesNoTrace(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db := r.DB()
	before := settle(r, db)
	db.SQL(`CREATE CONSTRAINT TRIGGER crash AFTER UPDATE ON checkpoint INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION refuse_change()`)
	for i := range 3 {
		addEvent(r, i)
	}
	r.ChoresUntil("health to show the stall", func() bool { return stalled(r) })
	r.Is("the served tree", servedTree(r), before)
	r.Refused(coretest.Err(r.Tile(t.Context(), false, fmt.Sprint("0/000.p/", before.N+1))), registry.NotFound, "tile_not_found")
	db.SQL(`DROP TRIGGER crash ON checkpoint`)
	after := settle(r, db)
	checkExtends(r, before, after)
	r.Is("events that the activity counts", db.Column(`SELECT sum(n)::text FROM activity`)[0], after.N)
}
