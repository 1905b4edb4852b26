//go:build e2e

package faults

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

const (
	listening  = `SELECT count(*) = 2 FROM pg_stat_activity WHERE query LIKE 'LISTEN%'`
	noReplicas = `SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'agentroot'`
)

// replicatedFleet names both servers, in a different order for each replica.
func replicatedFleet(t *testing.T, synchronous bool) (f *fleet, primary, standby *postgres) {
	primary = newPostgres(t)
	standby = primary.standby()
	if synchronous {
		primary.exec(`ALTER SYSTEM SET synchronous_standby_names = '*'`, "SELECT pg_reload_conf()")
		primary.await(`SELECT count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'`)
	}
	urls := []string{databaseURL("postgres", primary.address, standby.address), databaseURL("postgres", standby.address, primary.address)}
	return newFleet(t, urls), primary, standby
}

func TestFailoverToSynchronousStandby(t *testing.T) {
	f, primary, standby := replicatedFleet(t, true)
	primary.crash()
	f.awaitCutOff(0) // a standby that answers is no database
	f.awaitCutOff(1)
	standby.promote()
	standby.await(listening)
	f.check()
}

func TestReadOnlyServerIsDropped(t *testing.T) {
	f, primary, standby := replicatedFleet(t, true)
	primary.await(listening)
	primary.exec("ALTER SYSTEM SET default_transaction_read_only = on", "SELECT pg_reload_conf()") // open sessions stay open
	f.awaitCutOff(0)
	f.awaitCutOff(1)
	primary.await(`SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_xid IS NOT NULL`)
	standby.promote()
	f.progress()
	primary.await(noReplicas)
	standby.await(listening)
	f.check()
}

// To go on would give versions that verifiers hold a new meaning, so the replicas stop until a restore.
func TestFailoverToLaggingStandby(t *testing.T) {
	f, primary, standby := replicatedFleet(t, false)
	safe := f.agentsSoFar()
	primary.exec("CREATE TABLE caught_up ()")
	standby.await(`SELECT to_regclass('caught_up') IS NOT NULL`)
	standby.Stop()
	f.progress()
	f.betweenRevocations(primary.crash)
	standby.start()
	standby.promote()
	for i, r := range f.replicas {
		harness.Eventually(t, "the replica to see the loss", func() error {
			if !strings.Contains(r.Output(), "it has lost writes") {
				return errors.New("its log does not say so")
			}
			return nil
		})
		f.expectAway(i)
	}
	f.stopLoad()
	s := newSite(f, standby.url())
	s.export() // cut off, a replica still serves the list that the restore needs
	s.stopReplicas()
	s.mustRefuse("timeout 30 registry serve --listen "+harness.FreeAddress(t), "it has lost writes") // its data directory remembers
	s.mustRun("registry restore --revocations revocations.json --jwks jwks.json --keep-credentials")
	s.resume(safe)
	f.check()
}

func TestPgBouncerInTransactionMode(t *testing.T) {
	url, start := newPostgres(t).pooler()
	bouncer := start()
	f := newFleet(t, []string{url, url})
	f.betweenRevocations(bouncer.Kill)
	f.expectAway(0)
	start()
	f.progress()

	// With no write and no hint of its own, the second replica must still hear of the first one's revocation.
	f.stopLoad()
	id := loadPrefix + "through-the-pooler"
	f.revoke(0, f.enrol(0, id).AgentID)
	harness.Eventually(t, "the other replica's stream", func() error {
		if got := f.verifier.Version(); got < f.revocations[id] {
			return fmt.Errorf("it is at version %d", got)
		}
		return nil
	})
	f.startLoad()
	f.check()
}
