//go:build e2e

package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
)

var purposes = []aip.Purpose{aip.PurposeRoot, aip.PurposeToken}

func (s *site) keys() map[string]api.Key {
	keys := map[string]api.Key{}
	for key, err := range s.client(0).Keys(s.t.Context()) {
		must(s.t, err)
		keys[key.Kid] = key
	}
	return keys
}

func (s *site) rotate() {
	for _, purpose := range purposes {
		try(s.client(0).RotateKey(s.t.Context(), api.RotateKey{Purpose: purpose, Force: true})).must(s.t)
	}
}

// expectTrusted has the running verifier accept a new agent's AID and token, which also shows it the current keys.
func (s *site) expectTrusted(id string) {
	s.t.Helper()
	ctx, c, key := s.t.Context(), s.client(0), newKey()
	harness.Eventually(s.t, "the verifier to accept "+id, func() error {
		agent, err := register(ctx, c, id, key)
		if err != nil {
			return err
		}
		token, err := c.As(id, key).Token(ctx, client.TokenRequest{Audience: audience})
		if err == nil {
			_, err = s.verifier.VerifyAID(ctx, agent.AID)
		}
		if err == nil {
			_, err = s.verifier.VerifyToken(ctx, token.AccessToken)
		}
		return err
	})
}

// In each case a verifier has seen keys move in a way that the backup knows nothing of, and is not restarted.
func TestRestoreAfterKeyChanges(t *testing.T) {
	rotated := func(s *site, _ []string) { s.rotate() }
	revoked := func(s *site, active []string) {
		for _, kid := range active {
			try(s.client(0).RevokeKey(s.t.Context(), api.RevokeKey{Kid: kid, Reason: "compromise", Fresh: true})).must(s.t)
		}
	}
	retired := func(s *site, active []string) {
		s.rotate()
		s.rotate()
		for _, kid := range active {
			try(s.client(0).RetireKey(s.t.Context(), kid, api.RetireKey{Force: true})).must(s.t)
			s.awaitKey(kid, aip.StatusRetired)
		}
	}
	for _, c := range []struct {
		name                  string
		change                func(s *site, active []string)
		afterTheList, onToken bool
		active, spare         aip.KeyStatus // what must become of the backup's keys
	}{
		{"rotated", rotated, false, false, aip.StatusDeprecated, aip.StatusDeprecated},
		{"rotated after the list was saved", rotated, true, false, aip.StatusDeprecated, aip.StatusRetired},
		{"revoked with their spares", revoked, false, false, aip.StatusRevoked, aip.StatusRevoked},
		{"rotated twice, retired and destroyed on the token", retired, false, true, aip.StatusRetired, aip.StatusDeprecated},
		{"revoked and destroyed on the token", revoked, false, true, aip.StatusRevoked, aip.StatusRevoked},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.onToken {
				token, pin := hsmtest.Token(t), filepath.Join(t.TempDir(), "pin")
				must(t, os.WriteFile(pin, []byte(token.PIN), 0o600))
				for name, value := range map[string]string{"SIGNER": "pkcs11", "PKCS11_MODULE": token.Module, "PKCS11_TOKEN": token.Label, "PKCS11_PIN_FILE": pin} {
					t.Setenv("REGISTRY_"+name, value)
				}
			}
			db := newPostgres(t)
			s := newSite(newFleet(t, []string{db.url(), db.url()}), db.url())
			safe, before := s.backUp(), s.keys()
			var active []string
			for kid, key := range before {
				if key.Status == aip.StatusActive {
					active = append(active, kid)
				}
			}
			s.export()
			c.change(s, active)
			s.expectTrusted("before-the-loss")
			if !c.afterTheList {
				s.export()
			}

			s.lose(db, "restored")
			s.mustRun(s.documented("registry restore --dump"))
			s.resume(safe)
			s.expectListed()
			s.expectTrusted("after-the-restore")
			for kid, key := range before {
				s.awaitKey(kid, map[aip.KeyStatus]aip.KeyStatus{aip.StatusActive: c.active, aip.StatusPending: c.spare}[key.Status])
			}
			s.check()
		})
	}
}

func (s *site) awaitKey(kid string, want aip.KeyStatus) {
	s.t.Helper()
	harness.Eventually(s.t, "a key to be "+string(want), func() error {
		if key := s.keys()[kid]; key.Status != want {
			return fmt.Errorf("it is %+v", key)
		}
		return nil
	})
}
