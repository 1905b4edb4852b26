package journal_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func refusesToStart(r *coretest.Replica, url, cause string) {
	r.T.Helper()
	db, err := store.Open(r.T.Context(), url)
	r.OK(err)
	defer db.Close()
	started, err := registry.Open(r.T.Context(), db, r.Options.Config)
	if err == nil {
		started.Close()
	}
	if err == nil || !strings.Contains(err.Error(), cause) {
		r.T.Errorf("got %v, want a refusal with %q", err, cause)
	}
}

func TestARestartedReplicaRemembersWhatItServed(t *testing.T) {
	t.Parallel()
	memory := filepath.Join(t.TempDir(), "highest-version")
	remembering := func(o *coretest.Options) { o.MemoryFile = memory }
	r := coretest.New(t, remembering)
	r.NewAgent("revoked")
	r.NewAgent("other")

	// A standby that lagged is a backup that does not know it.
	standby := coretest.Database(t)
	r.OK(private.Load(t.Context(), standby, r.BackUp()))
	pgtest.Connect(t, standby, `INSERT INTO fit_to_serve DEFAULT VALUES`)

	r.End(api.RevokeAgent, "revoked")
	r.Stop()
	refusesToStart(r, standby, "it has lost writes")

	r = r.Sibling() // the right database still starts
	list, err := r.RevocationList(t.Context(), registry.FullList)
	r.OK(err)
	r.Stop()

	// A replica with no memory takes the standby past the lost version.
	forgetful := r.Sibling(func(o *coretest.Options) { o.DatabaseURL, o.MemoryFile = standby, "" })
	forgetful.End(api.RevokeAgent, "other")
	forgetful.End(api.RevokeAgent, forgetful.NewAgent("third").ID)
	forgetful.Stop()
	refusesToStart(r, standby, "it has lost writes")

	forgetful.Done(forgetful.Local().Restore(t.Context(), registry.Restoration{List: list.Body, KeepCredentials: true, Exclusive: true}))
	restored := forgetful.Sibling(remembering)
	restored.Is("the agent whose revocation was lost", restored.Record("revoked").Status, api.AgentRevoked)
	restored.Stop()

	whole, err := os.ReadFile(memory)
	r.OK(err)
	for _, damaged := range [][]byte{whole[:19], whole[:20], whole[:len(whole)-5], make([]byte, len(whole)), []byte("text")} {
		r.OK(os.WriteFile(memory, damaged, 0o600))
		refusesToStart(restored, standby, "is damaged")
	}
}
