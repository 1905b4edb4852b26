package translog_test

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestTheDatabaseRefusesToChangeTheJournal(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	db := superuser(t, r)
	for _, statement := range []string{`UPDATE journal SET reason = 'x' WHERE seq = 0`, `DELETE FROM journal WHERE seq = 0`, `TRUNCATE journal`,
		`INSERT INTO journal SELECT * FROM journal ON CONFLICT (seq) DO UPDATE SET reason = 'x'`, `MERGE INTO journal USING head ON true WHEN MATCHED THEN DELETE`} {
		_, err := db.Exec(t.Context(), statement)
		if refusal, _ := errors.AsType[*pgconn.PgError](err); refusal == nil || refusal.Code != "23001" {
			t.Errorf("%s: %v", statement, err)
		}
	}
}

func TestTheAuditTrailShowsNoRowThatTheLogWouldMiss(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	must(superuser(t, r).Exec(t.Context(), `INSERT INTO journal SELECT n, now(), 'agent.revoked', 'planted', '', '', '', '', '' FROM unnest('{-1,99999}'::bigint[]) n`))
	var shown int64
	for event, err := range admin(r).Events(t.Context(), api.EventFilter{}) {
		if shown++; err != nil || event.Subject == "planted" {
			t.Fatalf("got %v, %v", event, err)
		}
	}
	if size := settle(t, r); shown != size {
		t.Errorf("it shows %d events of %d", shown, size)
	}
}

func stalled(r *registrytest.Replica) bool {
	return slices.Contains(r.Registry.Health().Problems, "the transparency log is not growing")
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
			r := newRegistry(t)
			db := superuser(t, r)
			settle(t, r)
			must(db.Exec(t.Context(), `CREATE TABLE older AS TABLE checkpoint`))
			addEvents(t, r, "a", 1)
			settle(t, r)
			before := stockClient{url: r.URL}.tree(t)
			if c.restart {
				r.Stop()
			}
			must(db.Exec(t.Context(), `CREATE TABLE good_tiles AS TABLE tiles; CREATE TABLE good AS TABLE checkpoint;`+c.edit+`; CREATE TABLE edited AS TABLE checkpoint`))
			if c.restart {
				r = r.Sibling(t)
			}
			addEvents(t, r, "b", 1)
			eventually(t, "health shows the stall", func() bool { return stalled(r) })
			if same := must(db.Exec(t.Context(), `TABLE checkpoint INTERSECT TABLE edited`)); same.RowsAffected() != 1 {
				t.Error("it signed a checkpoint over the edit")
			}
			must(db.Exec(t.Context(), `UPDATE checkpoint SET (size, note) = (SELECT size, note FROM good); DELETE FROM tiles; INSERT INTO tiles TABLE good_tiles`))
			settle(t, r)
			eventually(t, "health recovers", func() bool { return !stalled(r) })
			stock := stockClient{url: r.URL}
			stock.checkExtends(t, before, stock.tree(t))
		})
	}
}

// The registry goes on while the tree's transaction fails at its very end, after the checkpoint was signed.
func TestAFailedCommitLeavesNoTrace(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	db, stock := superuser(t, r), stockClient{url: r.URL}
	size := settle(t, r)
	before := stock.tree(t)
	must(db.Exec(t.Context(), `CREATE CONSTRAINT TRIGGER crash AFTER UPDATE ON checkpoint INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION refuse_change()`))
	addEvents(t, r, "s", 3)
	eventually(t, "health shows the stall", func() bool { return stalled(r) })
	if response, _ := get(fmt.Sprint(r.URL, "/v1/log/tile/0/000.p/", size+1), ""); stock.tree(t) != before || response.StatusCode != http.StatusNotFound {
		t.Error("something of the failed transaction is served")
	}
	must(db.Exec(t.Context(), `DROP TRIGGER crash ON checkpoint`))
	size = settle(t, r)
	stock.checkExtends(t, before, stock.tree(t))
	if counted := must(db.Exec(t.Context(), `SELECT FROM activity HAVING sum(n) = $1`, size)); counted.RowsAffected() != 1 {
		t.Error("the activity does not count each event once")
	}
}
