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

// snapshot returns a copy of the database that does not know it is one, like a standby that lags.
func snapshot(r *coretest.Replica) (url string) {
	url = coretest.Database(r.T)
	r.OK(private.Load(r.T.Context(), url, r.BackUp()))
	pgtest.Connect(r.T, url, `INSERT INTO fit_to_serve DEFAULT VALUES`)
	return url
}

func TestARunningReplicaNoticesAnotherHistoryOfTheSameLength(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	r.End(api.RevokeAgent, r.NewAgent("revoked").ID)
	r.DB().SQL(`ALTER TABLE journal DISABLE TRIGGER USER; UPDATE journal SET salt = md5(salt) WHERE seq = (SELECT size - 1 FROM head)`)
	if err := r.RunChores(t.Context()); err == nil || !strings.Contains(err.Error(), "it has lost writes") {
		t.Errorf("got %v", err)
	}
}

func TestARestartedReplicaRemembersWhatItServed(t *testing.T) {
	t.Parallel()
	memory := filepath.Join(t.TempDir(), "highest-version")
	remembering := func(o *coretest.Options) { o.MemoryFile = memory }
	r := coretest.New(t, remembering)
	r.NewAgent("revoked")
	r.NewAgent("other")

	standby := snapshot(r)
	r.End(api.RevokeAgent, "revoked")
	r.Stop()
	refusesToStart(r, standby, "it has lost writes")

	r = r.Sibling() // the right database still starts
	list, err := r.RevocationList(t.Context(), registry.FullList)
	r.OK(err)
	r.Stop()

	// A replica with no memory takes the standby as far as the lost version, by another revocation.
	forgetful := r.Sibling(func(o *coretest.Options) { o.DatabaseURL, o.MemoryFile = standby, "" })
	forgetful.End(api.RevokeAgent, "other")
	forgetful.Stop()
	refusesToStart(r, standby, "it has lost writes")

	beforeRestore := snapshot(forgetful)
	forgetful.Done(forgetful.Local().Restore(t.Context(), registry.Restoration{List: list.Body, KeepCredentials: true, Exclusive: true}))
	restored := forgetful.Sibling(remembering)
	restored.Is("the agent whose revocation was lost", restored.Record("revoked").Status, api.AgentRevoked)
	restored.Stop()
	refusesToStart(restored, beforeRestore, "it has lost writes")

	whole, err := os.ReadFile(memory)
	r.OK(err)
	for _, damaged := range [][]byte{whole[:19], whole[:20], whole[:len(whole)-5], make([]byte, len(whole)), []byte("text")} {
		r.OK(os.WriteFile(memory, damaged, 0o600))
		refusesToStart(restored, standby, "is damaged")
	}
}
