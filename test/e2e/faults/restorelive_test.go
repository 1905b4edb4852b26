//go:build e2e

package faults

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/test/harness"
)

const restoreInPlace = "registry restore --revocations revocations.json --jwks jwks.json"

func TestRestoreRefusesWhileAReplicaServes(t *testing.T) {
	for name, urls := range map[string]func(*postgres) (replicas, restore string){
		"as a role that cannot see the replicas' queries": func(db *postgres) (string, string) {
			db.exec(`CREATE ROLE operator LOGIN PASSWORD '`+password+`'`, `GRANT pg_read_all_data, pg_write_all_data TO operator`)
			return db.url() + "&application_name=another", strings.Replace(db.url(), "agentroot:", "operator:", 1)
		},
		"behind PgBouncer, whose sessions outlive the replicas": func(db *postgres) (string, string) {
			url, start := db.pooler()
			start()
			return url, url
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := newPostgres(t)
			replicas, restore := urls(db)
			s := newSite(newFleet(t, []string{replicas, replicas}), restore)
			s.export()
			s.replicas[0].Stop() // its data directory's lock is no longer in the way
			s.mustRefuse(restoreInPlace, "a replica is serving from this database")
			s.progress(1)
			s.stopLoad()

			// The replica is idle now, and a lock such as a long dump holds must neither hide it nor pass for it.
			dump := try(pgx.Connect(t.Context(), db.url())).must(t)
			defer dump.Close(t.Context())
			try(dump.Exec(t.Context(), `BEGIN; LOCK TABLE head IN ACCESS SHARE MODE`)).must(t)
			s.mustRefuse(restoreInPlace, "a replica is serving from this database")
			db.await(`SELECT EXISTS (SELECT FROM fit_to_serve) AND lost_horizon < now() FROM head`)

			// Nor does a replica of another database on the same server count.
			db.exec("CREATE DATABASE other")
			harness.Serve(t, t.TempDir(), "--database-url", databaseURL("other", db.address))
			s.replicas[1].Kill()
			s.mustRun(restoreInPlace)
		})
	}
	t.Run("the private database", func(t *testing.T) {
		s := newSite(newFleet(t, []string{""}), "")
		s.export()
		s.mustRefuse(restoreInPlace, "another registry is using this data directory")
		s.progress()
	})
}
