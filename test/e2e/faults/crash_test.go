//go:build e2e

package faults

import (
	"context"
	"fmt"
	"sync"
	"syscall"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

func TestKillReplicas(t *testing.T) {
	f, _, proxies := proxiedFleet(t)
	for round := range 8 {
		i := round % 2
		victim := f.replicas[i].Process
		if at := moment(round / 2); at <= afterCommit { // the last two die wherever they happen to be
			killed := make(chan struct{})
			proxies[i].trap.Store(&trap{loadPrefix, at, func() bool {
				victim.Kill()
				close(killed)
				return true
			}})
			await(t, "a transaction", killed)
		}
		victim.Kill()
		f.progress(1 - i)
		f.replicas[i].Start(t)
		f.progress(i)
	}
	f.check()
}

func TestImmediateStopOfPostgreSQL(t *testing.T) {
	db := newPostgres(t)
	// The registry must insist on durable commits: under this setting, a crash would lose the last ones.
	db.exec("ALTER SYSTEM SET synchronous_commit = off", "ALTER SYSTEM SET wal_writer_delay = '10s'", "SELECT pg_reload_conf()")
	f := newFleet(t, []string{db.url(), db.url()})
	for range 3 {
		db.crash()
		db.start()
		f.progress()
	}
	f.check()
}

func TestConnectionsCutAroundCommit(t *testing.T) {
	f, _, proxies := proxiedFleet(t)
	for _, at := range []moment{underLock, beforeCommit, afterCommit} {
		// cut repeats a call until the trap has sprung on it. Its answer must then be a 503.
		cut := func(marker string, call func() error) {
			t.Helper()
			proxies[0].trap.Store(&trap{marker, at, func() bool { return false }})
			for err := call(); ; err = call() {
				wantRefusal(t, marker, err, "database_unavailable")
				if proxies[0].trap.Load() == nil || t.Failed() {
					return
				}
			}
		}
		id, key := fmt.Sprintf("%scut-%d", loadPrefix, at), newKey()
		cut(id, func() error { return f.registered(register(t.Context(), f.blunt(0), id, key)) })
		again := try(register(t.Context(), f.client(1), id, key)).must(t)
		if must(t, f.registered(again, nil)); again.Created != (at != afterCommit) {
			t.Errorf("cut at moment %d: the retry says created=%v", at, again.Created)
		}
		try(f.verifier.VerifyAID(t.Context(), again.AID)).must(t)

		revoke := api.Revoke{Type: api.RevokeAgent, Target: id}
		cut(id, func() error { return f.revoked(f.blunt(0).Revoke(t.Context(), revoke)) })
		agent := try(f.client(1).Agent(t.Context(), id)).must(t)
		if (agent.Status == api.AgentRevoked) != (at == afterCommit) {
			t.Errorf("cut at moment %d: the agent is %s", at, agent.Status)
		}
		f.revoke(0, id)
	}
	// The SDK does that retry by itself.
	proxies[0].trap.Store(&trap{"by-the-sdk", afterCommit, func() bool { return false }})
	retried := try(register(t.Context(), f.blunt(0, client.WithRetries(8)), "by-the-sdk", newKey())).must(t)
	if must(t, f.registered(retried, nil)); retried.Created {
		t.Error("the answer was lost, and the retry registered anew")
	}
	f.check()
}

// PostgreSQL times out a session that is idle in a transaction, but not one that stops in the middle of a batch.
func TestReplicaFrozenWithTheLock(t *testing.T) {
	for name, at := range map[string]moment{"between statements": underLock, "in the middle of its writes": beforeCommit} {
		t.Run(name, func(t *testing.T) {
			f, _, proxies := proxiedFleet(t)
			victim, frozen := f.replicas[0].Cmd.Process, make(chan struct{})
			asleep, wake := context.WithCancel(t.Context())
			thaw := sync.OnceFunc(func() {
				_ = victim.Signal(syscall.SIGCONT)
				wake()
			})
			defer thaw()
			proxies[0].trap.Store(&trap{loadPrefix, at, func() bool {
				_ = victim.Signal(syscall.SIGSTOP)
				if close(frozen); at == beforeCommit {
					<-asleep.Done() // as if the rest had not left the replica
				}
				return true
			}})
			await(t, "a transaction", frozen)
			f.progress(1)
			thaw()
			f.check()
		})
	}
}
