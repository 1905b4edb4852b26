package main

import (
	"net/http"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/registrytest"
	"github.com/agentroot/agentroot/test/witnesstest"
)

func (b *logBench) logKey() (active api.Key) {
	for key, err := range b.admin.KeysOf(b.Context(), aip.PurposeLog) {
		b.check(err)
		if key.Status == aip.StatusActive {
			active = key
		}
	}
	return active
}

func (b *logBench) size() int {
	stats, err := b.admin.Stats(b.Context())
	b.check(err)
	return int(stats.Events)
}

func TestLogAuditFollowsRotations(t *testing.T) {
	b := newLogBench(t)
	b.run(0, "", "keygen", "--out", "bot.pem")
	b.run(0, "", "agents", "register", "bot", "--key", "bot.pem", "--out", "aid.json")
	first := b.logKey()
	b.audit(0, first.VerifierKey)
	b.audit(0, "", "--state", "away.json")
	for range 2 {
		old := b.logKey()
		b.run(0, "\n\nFor auditors and witnesses:\n  deprecated  "+old.VerifierKey, "keys", "rotate", "log")
		b.run(0, "Retired", "keys", "retire", "--force", "--yes", "--", old.Kid)
	}
	third := b.logKey()
	b.run(0, third.VerifierKey, "log", "verify", "aid.json")
	b.audit(0, `"last_log_key": "`+first.VerifierKey, "--json")
	b.audit(0, third.VerifierKey, "--log-key", first.VerifierKey)

	// A key that was revoked takes back its word, also from those who have not heard it yet.
	b.run(0, "Revoked", "keys", "revoke", "--reason", "stolen", "--yes", "--", first.Kid)
	b.audit(1, "No handover leads from that key", "--state", "away.json")
	b.audit(1, "log_key_changed", "--log-key", first.VerifierKey)
	b.growTo(b.size())
	rollBack := b.save("early")
	b.growTo(b.size() + 1)
	b.audit(0, "consistent with the last audit")

	// To accept a key is not to accept another history.
	b.restart(rollBack)
	b.run(0, "Revoked", "keys", "revoke", "--reason", "stolen", "--yes", "--", third.Kid)
	fourth := b.logKey().VerifierKey
	b.audit(1, "log_key_changed", "--log-key", fourth)
	b.audit(1, "log_forked", "--new-log", "--log-key", fourth)
	b.audit(0, "consistent with the last audit", "--new-log", "--log-key", fourth, "--state", "away.json")
	b.audit(0, fourth, "--state", "away.json")
}

func TestLogAuditDemandsWitnesses(t *testing.T) {
	up, down := witnesstest.New(t, "up.test"), witnesstest.New(t, "down.test")
	b := newLogBench(t, func(o *registrytest.Options) { o.Registry.Witnesses = []registry.Witness{up.Witness, down.Witness} })
	up.Behind.Store(120)
	up.Trust(b.logKey().VerifierKey)
	both := func(args ...string) []string {
		return append(args, "--witness", up.VerifierKey, "--witness", down.VerifierKey)
	}
	b.run(0, "", "keygen", "--out", "bot.pem")
	b.run(0, "", "agents", "register", "bot", "--key", "bot.pem", "--out", "aid.json")
	b.run(0, up.Key.ID(), both("log", "verify", "aid.json", "--quorum", "1")...)
	b.run(1, "1 of the 2 cosignatures demanded, and none from down.test", both("log", "verify", "aid.json", "--wait", "1ms")...)
	b.audit(1, "checkpoint_unwitnessed", both("--wait", "1ms")...)
	b.audit(0, up.Key.ID(), both("--quorum", "1")...)
	b.audit(1, "younger than --max-age", both("--quorum", "1", "--max-age", "1m")...)
	b.audit(2, "cannot be met", both("--quorum", "3")...)
	b.audit(2, "at least 1", both("--quorum", "0")...)
	b.audit(2, "cannot be met", "--quorum", "1")
	b.audit(2, "type 4", "--witness", b.logKey().VerifierKey)
	b.audit(2, "--witness", "--witness", "")

	up.Behind.Store(-7200) // such a cosignature would pass for recent long after it was made
	b.growTo(b.size() + 1)
	b.audit(1, "younger than --max-age", both("--quorum", "1")...)

	up.Instead(http.NotFound)
	b.growTo(b.size() + 1)
	b.audit(1, "and no more", both("--quorum", "1", "--wait", "1ms")...)
	b.audit(0, "consistent with the last audit")
	b.run(0, up.Key.ID(), both("log", "verify", "aid.json", "--quorum", "1")...) // under a checkpoint from before that audit

	up.Instead(nil)
	for range 3 {
		b.run(0, "", "keys", "rotate", "log", "--force", "--yes")
		b.run(0, up.Key.ID(), both("log", "verify", "aid.json", "--quorum", "1", "--state", "none.json")...)
	}
}
