//go:build e2e

package release_test

import (
	"fmt"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
)

// fill gives a new registry some of everything that it can store, with the commands of the first release.
// An agent's current key is in ID.pem, its first AID in ID.aid, and its token in ID.jwt.
func (s site) fill(t *testing.T) {
	s.addCredentials(t)
	s.changeSigningKeys(t)
	s.addExpiredAgent(t)
	s.addAgents(t)
	s.addRevocations(t)
	s.addDelegations(t)
	s.ctl(t, "keys watch")
	s.ctl(t, "log audit --state audit.json")
}

func (s site) register(t *testing.T, id string, flags ...string) {
	t.Helper()
	s.ctl(t, "keygen --out", id+".pem")
	s.ctl(t, fmt.Sprintf("agents register %[1]s --key %[1]s.pem --out %[1]s.aid --capability read", id), flags...)
}

func (s site) token(t *testing.T, id string, flags ...string) string {
	t.Helper()
	return s.ctl(t, fmt.Sprintf("token --agent %[1]s --key %[1]s.pem --audience %s", id, audience), flags...)
}

// rotate has an agent move itself to a new key.
func (s site) rotate(t *testing.T, id string) {
	t.Helper()
	dir := t.TempDir()
	s.ctl(t, "keygen --out", dir+"/next.pem")
	s.ctl(t, fmt.Sprintf("agents rotate-key %[1]s --key %[1]s.pem --new-key", id), dir+"/next.pem")
	s.save(t, id+".pem", read(t, dir, "next.pem"))
}

func (s site) addExpiredAgent(t *testing.T) {
	s.server.Stop()
	s.server.Start(t, "--aid-ttl=4s", "--token-ttl=1s") // long enough to be valid when it arrives
	s.register(t, "expired")
	s.server.Stop()
	s.server.Start(t)
	harness.Eventually(t, "the AID to expire", func() error {
		if agent := decode[api.Agent](t, s.get(t, "/v1/agents/expired")); agent.Status != api.AgentExpired {
			return fmt.Errorf("the agent is %s", agent.Status)
		}
		return nil
	})
}

func (s site) addCredentials(t *testing.T) {
	s.ctl(t, "credentials create admin --role admin --out admin.credential")
	s.ctl(t, "credentials create reader --role reader --expires 90d --out reader.credential")
	s.ctl(t, "credentials create ci --role registrar --agent-prefix ci- --capability read --max-uses 2 --out ci.credential")
	s.register(t, "ci-first", "--credential-file=ci.credential")
	ended := decode[api.Credential](t, s.ctl(t, "credentials create ended --role reader --json"))
	s.save(t, "ended.credential", ended.Secret)
	s.ctl(t, "credentials revoke --yes", ended.ID)
}

// changeSigningKeys leaves keys in every state, and an agent whose documents each ended key has signed.
func (s site) changeSigningKeys(t *testing.T) {
	s.register(t, "root-revoked")
	s.save(t, "root-revoked.jwt", s.token(t, "root-revoked"))
	s.ctl(t, "keys revoke --reason key_compromise --yes", s.activeKey(t, "root"))
	s.ctl(t, "keys revoke --reason key_compromise --yes", s.activeKey(t, "token"))

	s.register(t, "root-retired")
	retired := s.activeKey(t, "root")
	s.ctl(t, "keys rotate root --force --yes")
	s.ctl(t, "keys retire --force --yes", retired)
	s.ctl(t, "keys watch")

	s.register(t, "root-rotated")
	s.save(t, "root-rotated.jwt", s.token(t, "root-rotated"))
	s.ctl(t, "keys prepare root --algorithm ecdsa-p256")
	s.ctl(t, "keys rotate root --force --yes")
	s.ctl(t, "keys rotate token --force --yes")
}

func (s site) activeKey(t *testing.T, purpose aip.Purpose) string {
	t.Helper()
	for _, key := range decode[api.KeyList](t, s.ctl(t, "keys list --json")).Keys {
		if key.Purpose == purpose && key.Status == "active" {
			return key.Kid
		}
	}
	t.Fatalf("no %s key is active", purpose)
	return ""
}

func (s site) addAgents(t *testing.T) {
	for _, algorithm := range []string{"ed25519", "ecdsa-p256", "ecdsa-p384"} {
		s.ctl(t, fmt.Sprintf("keygen --algorithm %[1]s --out %[1]s.pem", algorithm))
		s.ctl(t, fmt.Sprintf("agents register %[1]s --key %[1]s.pem --out %[1]s.aid --capability read", algorithm))
		s.save(t, algorithm+".jwt", s.token(t, algorithm))
	}
	s.register(t, "Team:Described", "--name=Büro <bot> & co", "--description=Line one\u2028two", "--operator=Acme",
		"--control-type=user-delegated", `--metadata={"z": [1.5, 1e-7, null], "a": {"é": true}}`)

	s.register(t, "renewed")
	s.ctl(t, "agents renew renewed --key renewed.pem")
	s.ctl(t, "agents renew renewed")

	s.register(t, "corrected")
	s.save(t, "corrected.jwt", s.token(t, "corrected"))
	s.ctl(t, "agents update corrected --capability write --reason promoted --yes")

	s.register(t, "rotated")
	for range 3 {
		s.rotate(t, "rotated")
	}
	s.register(t, "many-keys")
	for range 20 {
		s.rotate(t, "many-keys")
	}

	s.register(t, "reinstated")
	s.ctl(t, "agents suspend reinstated")
	s.ctl(t, "agents reinstate reinstated")
}

func (s site) addRevocations(t *testing.T) {
	for _, id := range []string{"suspended", "revoked", "key-revoked", "token-revoked", "session-revoked"} {
		s.register(t, id)
		s.save(t, id+".jwt", s.token(t, id))
	}
	s.ctl(t, "agents suspend suspended --reason doubt")
	s.ctl(t, "revoke agent revoked --reason private_key_compromise --yes")
	s.ctl(t, "revoke agent-key key-revoked.pub --yes")
	s.ctl(t, "revoke token token-revoked.jwt --yes")
	s.ctl(t, "revoke session session-revoked.jwt --yes")
}

func (s site) addDelegations(t *testing.T) {
	for _, user := range []string{"trusting", "regretful", "departed"} {
		s.ctl(t, "keygen --out", user+".pem")
		s.ctl(t, fmt.Sprintf("users add %[1]s --key %[1]s.pem", user))
		s.ctl(t, fmt.Sprintf("delegations create --user %[1]s --key %[1]s.pem --out %[1]s.delegation", user),
			"--agent=ed25519", "--scope=read", "--expires=8h")
		s.save(t, user+".jwt", s.token(t, "ed25519", "--delegation", user+".delegation"))
	}
	s.ctl(t, "delegations revoke regretful.delegation --key regretful.pem --yes")
	s.ctl(t, "delegations revoke --all --key departed.pem --yes")
}
