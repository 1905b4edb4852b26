//go:build deploy

package deploy_test

import "testing"

const getToken = "registryctl token --audience https://tools.example.com"

// startJob registers two agents, and revokes one of them. Their files stay in the shell's directory.
func startJob(t *testing.T, sh shell) {
	t.Helper()
	sh.await(t, "registryctl status")
	sh.run(t, `for agent in kept revoked; do
		registryctl keygen --out $agent.pem
		registryctl agents register $agent --key $agent.pem --out $agent.json
		registryctl verify $agent.json
	done
	registryctl revoke agent revoked --yes`)
	checkJob(t, sh)
}

// checkJob demands that the registry still trusts the one agent, and not the other.
func checkJob(t *testing.T, sh shell) {
	t.Helper()
	sh.await(t, "registryctl status")
	sh.run(t, "registryctl verify kept.json")
	sh.run(t, getToken+" --agent kept --key kept.pem >token; registryctl verify token")
	sh.refused(t, "registryctl verify revoked.json", "agent_revoked")
	sh.refused(t, getToken+" --agent revoked --key revoked.pem", "revoked")
}

const (
	exportList = "registryctl revocations export --out revocations.json --jwks-out jwks.json"
	restore    = "registry restore --dump agentroot.dump --revocations revocations.json --jwks jwks.json"
)
