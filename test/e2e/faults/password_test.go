//go:build e2e

package faults

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestThePasswordFileChanges(t *testing.T) {
	db, file := newPostgres(t), filepath.Join(t.TempDir(), "pgpass")
	// Kubernetes replaces a secret's file whole.
	setSecret := func(password string) {
		must(t, os.WriteFile(file+".next", []byte("*:*:*:agentroot:"+password+"\n"), 0o600))
		must(t, os.Rename(file+".next", file))
	}
	setSecret(password)
	t.Setenv("PGPASSFILE", file)
	url := strings.Replace(db.url(), ":"+password, "", 1)
	f := newFleet(t, []string{url, url})

	f.betweenRevocations(func() {
		db.exec(`ALTER ROLE agentroot PASSWORD 'the next'`, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'agentroot'`)
	})
	f.awaitCutOff(0)
	f.awaitCutOff(1)
	setSecret("the next")
	f.progress()
	f.check()
}
