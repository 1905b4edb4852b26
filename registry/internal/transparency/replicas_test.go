package transparency_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

// A slot holds a replica that is restarted under load. Like a server, it finishes its requests before it stops.
type slot struct {
	sync.RWMutex
	replica *coretest.Replica
}

func (s *slot) restart() {
	s.Lock()
	defer s.Unlock()
	s.replica.Stop()
	s.replica = s.replica.Sibling()
}

// write adds an event, and returns the checkpoint that is then served. Either may fail while connections are cut.
func (s *slot) write(ctx context.Context, session string) (checkpoint string, err error) {
	s.RLock()
	defer s.RUnlock()
	_, _ = s.replica.Revoke(ctx, s.replica.Admin, api.Revoke{Type: "session", Target: session})
	return s.replica.Checkpoint(ctx)
}

func TestOneSizeHasOneCheckpoint(t *testing.T) {
	t.Parallel()
	first := coretest.New(t)
	slots := []*slot{{replica: first}, {replica: first.Sibling()}}
	db := first.DB()
	// Polling alone could miss a checkpoint that is soon replaced.
	db.SQL(`CREATE TABLE signed AS TABLE checkpoint WITH NO DATA`)
	db.Inject("keep", "AFTER UPDATE ON checkpoint FOR EACH ROW", `INSERT INTO signed SELECT NEW.*`)
	var served sync.Map
	var load sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer load.Wait()
	defer stop()
	for worker := range 6 {
		load.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				if checkpoint, err := slots[worker%2].write(ctx, harness.Target("session", worker, "-", n)); err == nil {
					served.Store(checkpoint, true)
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	for round := range 6 {
		first.Until("the background loops to grow the log", func() bool {
			return db.Count(`signed`) > 2*round+2 && db.Count(`signed WHERE size > $1`, 60*round) > 0
		})
		if round%2 == 1 { // as in a crash: whatever the replicas were doing is cut off
			db.SQL(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`)
		}
		slots[round%2].restart()
	}
	stop()
	load.Wait()

	r := slots[1].replica
	last := settle(r, db)
	for _, checkpoint := range db.Column(`SELECT note FROM signed`) {
		served.Store(checkpoint, true)
	}
	bySize := map[int64]any{}
	for checkpoint := range served.Range {
		tree := open(r, checkpoint.(string))
		if other, ok := bySize[tree.N]; ok {
			t.Errorf("two checkpoints of one size:\n%s\n%s", checkpoint, other)
		}
		bySize[tree.N] = checkpoint
		checkExtends(r, tree, last)
	}
	if len(bySize) < 12 {
		t.Errorf("there were only %d checkpoints", len(bySize))
	}
}
