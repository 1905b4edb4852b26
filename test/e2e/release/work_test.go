//go:build e2e

package release_test

import (
	"strings"
	"testing"
)

// checkWorkGoesOn has the agents and credentials from fill do what they could, and no more. It changes the registry.
func (s site) checkWorkGoesOn(t *testing.T) {
	for _, id := range []string{
		"ed25519", "ecdsa-p256", "ecdsa-p384", "Team:Described", "renewed", "corrected", "rotated", "many-keys",
		"reinstated", "root-revoked", "root-retired", "root-rotated",
	} {
		s.ctl(t, "verify", s.token(t, id))
		s.ctl(t, "agents renew", id, "--key", id+".pem")
		s.rotate(t, id)
		s.ctl(t, "verify", s.token(t, id))
	}
	s.ctl(t, "verify", s.token(t, "ed25519", "--delegation=trusting.delegation"))
	for _, id := range []string{"suspended", "revoked", "key-revoked", "expired"} {
		s.refused(t, "token --agent "+id+" --key "+id+".pem --audience "+audience, "invalid_client")
	}
	s.refused(t, "agents register thief --key many-keys.pub", "belongs to an agent") // its first key, which stays its own

	s.ctl(t, "agents list --credential-file reader.credential")
	s.refused(t, "audit --credential-file reader.credential", "needs the role admin")
	s.refused(t, "agents list --credential-file ended.credential", "was revoked")
	s.ctl(t, "keygen --out spare.pem")
	s.refused(t, "agents register other --key spare.pem --credential-file ci.credential", `must start with "ci-"`)
	s.register(t, "ci-second", "--credential-file=ci.credential")
	s.refused(t, "agents register ci-third --key spare.pem --credential-file ci.credential", "its 2 registrations")

	s.ctl(t, "agents reinstate suspended --credential-file admin.credential")
	s.ctl(t, "agents renew expired")
	// The spares sign from here on, which shows that their private halves open too.
	s.ctl(t, "keys rotate root --force --yes")
	s.ctl(t, "keys rotate token --force --yes")
	for _, id := range []string{"suspended", "expired"} {
		s.ctl(t, "agents renew", id, "--key", id+".pem")
		s.ctl(t, "verify", s.token(t, id))
	}
}

// refused demands that a registryctl command fails, and gives this cause.
func (s site) refused(t *testing.T, line, cause string) {
	t.Helper()
	if out, err := s.command(t, line).CombinedOutput(); err == nil || !strings.Contains(string(out), cause) {
		t.Errorf("registryctl %s: got %v, want a failure with %q\n%s", line, err, cause, out)
	}
}
