//go:build deploy

package deploy_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

func TestBackupsRestoreOnTheOldestAndTheNewestPostgreSQL(t *testing.T) {
	for from, targets := range map[int][]int{14: {14, 18}, 18: {18}} {
		t.Run(fmt.Sprint("from ", from), func(t *testing.T) {
			work := t.TempDir()
			backUp(t, work, from)
			for _, to := range targets {
				t.Run(fmt.Sprint("into ", to), func(t *testing.T) { restoreInto(t, work, to) })
			}
		})
	}
}

// operator returns a shell in work, with the settings of a replica that has a new server and a new data directory.
func operator(t *testing.T, work string, major int) shell {
	s := startServer(t, major)
	return here(work,
		"PATH="+filepath.Dir(harness.Program(t, "registry"))+":"+os.Getenv("PATH"),
		"REGISTRY_DATA_DIR="+t.TempDir(),
		"REGISTRY_LISTEN="+harness.FreeAddress(t),
		"REGISTRY_MASTER_KEY_FILE="+filepath.Join(work, "master.key"),
		"REGISTRY_DATABASE_URL="+s.url("agentroot", "agentroot"),
		"OWNER_URL="+s.url("agentroot_owner", "agentroot"),
		"ADMIN_URL="+s.url("admin", "agentroot"),
		"GRANTS="+filepath.Join(checkout, "deploy/postgres/grants.sql"))
}

// serve starts a replica, and waits until its data directory tells registryctl where it is.
func serve(t *testing.T, sh shell) {
	sh.start(t, "registry serve")
	sh.await(t, `test -e "$REGISTRY_DATA_DIR/url"`)
}

func backUp(t *testing.T, work string, major int) {
	sh := operator(t, work, major)
	sh.run(t, `registry migrate --database-url "$OWNER_URL"; psql "$ADMIN_URL" -f "$GRANTS"`)
	serve(t, sh)
	startJob(t, sh)
	sh.refused(t, `psql "$REGISTRY_DATABASE_URL" -c "CREATE TABLE x ()"`, "permission denied")
	sh.refused(t, `psql "$REGISTRY_DATABASE_URL" -c "DELETE FROM revocations"`, "permission denied")
	sh.run(t, `registryctl keygen --out late.pem
		registryctl agents register late --key late.pem --out late.json
		registry backup agentroot.dump
		registryctl revoke agent late --yes`)
	sh.run(t, exportList)
}

func restoreInto(t *testing.T, work string, major int) {
	sh := operator(t, work, major)
	sh.run(t, restore+` --database-url "$OWNER_URL"; psql "$ADMIN_URL" -f "$GRANTS"`)
	serve(t, sh)
	checkJob(t, sh)
	sh.refused(t, "registryctl verify late.json", "agent_revoked") // after the backup
}
