package translog_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestOneSizeHasOneCheckpoint(t *testing.T) {
	t.Parallel()
	first := newRegistry(t)
	replicas := []*registrytest.Replica{first, first.Sibling(t)}
	db := superuser(t, first)
	// Polling alone could miss a checkpoint that is soon replaced.
	must(db.Exec(t.Context(), `CREATE TABLE signed AS TABLE checkpoint WITH NO DATA;
		CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO signed SELECT NEW.*; RETURN NULL; END';
		CREATE TRIGGER keep AFTER UPDATE ON checkpoint FOR EACH ROW EXECUTE FUNCTION keep()`))
	var (
		clients [2]atomic.Pointer[client.Client]
		served  sync.Map
		load    sync.WaitGroup
	)
	ctx, stop := context.WithCancel(t.Context())
	defer load.Wait()
	defer stop()
	for i, r := range replicas {
		clients[i].Store(admin(r))
	}
	for worker := range 6 {
		load.Go(func() {
			for n := 0; ctx.Err() == nil; n++ { // a replica that is restarting refuses
				c := clients[worker%2].Load()
				_, _ = c.Revoke(ctx, api.Revoke{Type: "session", Target: harness.Target("session", worker, "-", n)})
				if checkpoint, err := c.Checkpoint(ctx); err == nil {
					served.Store(checkpoint, true)
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	for round := range 6 {
		eventually(t, "the log grows", func() bool {
			return must(db.Exec(t.Context(), `SELECT FROM signed HAVING count(*) > $1 AND max(size) > $2`, 2*round+2, 60*round)).RowsAffected() == 1
		})
		if round%2 == 1 { // as in a crash: whatever the replicas were doing is cut off
			must(db.Exec(t.Context(), `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`))
		}
		replicas[round%2].Stop()
		replicas[round%2] = first.Sibling(t)
		clients[round%2].Store(admin(replicas[round%2]))
	}
	stop()
	load.Wait()
	settle(t, first)

	var stored []string
	if err := db.QueryRow(t.Context(), `SELECT array_agg(note) FROM signed`).Scan(&stored); err != nil {
		t.Fatal(err)
	}
	for _, checkpoint := range stored {
		served.Store(checkpoint, true)
	}
	stock := stockClient{url: replicas[1].URL}
	last, bySize := stock.tree(t), map[int64]any{}
	for checkpoint := range served.Range {
		tree := stock.open(t, []byte(checkpoint.(string)))
		if other, ok := bySize[tree.N]; ok {
			t.Errorf("two checkpoints of one size:\n%s\n%s", checkpoint, other)
		}
		bySize[tree.N] = checkpoint
		stock.checkExtends(t, tree, last)
	}
	if len(bySize) < 12 {
		t.Errorf("there were only %d checkpoints", len(bySize))
	}
}
