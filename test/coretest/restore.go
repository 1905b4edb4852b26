package coretest

import (
	"path/filepath"

	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/pgtest"
)

// BackUp returns the path of a new backup.
func (r *Replica) BackUp() (dump string) {
	r.T.Helper()
	dump = filepath.Join(r.T.TempDir(), "dump")
	r.OK(private.Dump(r.T.Context(), r.Options.DatabaseURL, dump))
	return dump
}

// Local opens the registry as a local command does: it neither polls nor does background work.
func (r *Replica) Local(options ...func(*Options)) *registry.Registry {
	r.T.Helper()
	o := r.Options
	for _, option := range options {
		option(&o)
	}
	db, err := store.Open(r.T.Context(), o.DatabaseURL)
	r.OK(err)
	r.T.Cleanup(db.Close)
	local, err := registry.Attach(r.T.Context(), db, o.Config)
	r.OK(err)
	r.T.Cleanup(local.Close)
	return local
}

// Restored saves the list, loses the database, and returns a replica on the restored backup.
func (r *Replica) Restored(dump string) *Replica {
	r.T.Helper()
	list, err := r.RevocationList(r.T.Context(), registry.FullList)
	r.OK(err)
	keys := r.Trust().Keys
	r.Stop()
	url := pgtest.URL(r.T)
	r.OK(private.Load(r.T.Context(), url, dump))
	onIt := func(o *Options) { o.DatabaseURL = url }
	r.Done(r.Local(onIt).Restore(r.T.Context(), registry.Restoration{List: list.Body, Keys: keys, KeepCredentials: true, Exclusive: true}))
	return r.Sibling(onIt)
}
