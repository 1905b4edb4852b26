//go:build cgo

package signing_test

import (
	"fmt"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// onToken starts a registry whose keys are all on a new token.
func onToken(t *testing.T) (*coretest.Replica, hsm.TokenConfig) {
	token := hsmtest.Token(t)
	return coretest.New(t, coretest.WithToken(t, token, api.SignerPKCS11)), token
}

func signerDown(r *coretest.Replica, err error, parts ...string) {
	r.T.Helper()
	r.Refused(err, registry.Unavailable, "signer_unavailable", parts...)
}

func TestClosedHandlesSignAgain(t *testing.T) {
	t.Parallel()
	a, token := onToken(t)
	for i, r := range []*coretest.Replica{a, a.Sibling(coretest.WithToken(t, token, api.SignerPKCS11))} {
		hsmtest.CloseHandles(t, token)
		agent := r.NewAgent(fmt.Sprint("agent-", i))
		r.VerifiedAID(agent.ID)
		hsmtest.CloseHandles(t, token)
		a.Token(agent)
	}
	a.Is("keys in software", a.DB().Count(`signing_keys WHERE signer <> 'pkcs11'`), 0)
}

func TestSignerDown(t *testing.T) {
	t.Parallel()
	r, token := onToken(t)
	agent, active := r.NewAgent("agent"), r.Active(root)
	listed := func() bool { return r.Listed(aip.RevokedAgents, "agent") != "" }
	r.Is("listed", listed(), false)

	restore := hsmtest.Remove(t, token)
	_, _, err := r.Register(t.Context(), r.Admin, coretest.NewHolder("later").Registration())
	signerDown(r, err, "/health")
	signerDown(r, coretest.Err(r.Renew(t.Context(), r.Admin, "agent")))
	signerDown(r, coretest.Err(r.AskToken(agent)))
	signerDown(r, r.ForceRotation(root), "keys prepare")
	signerDown(r, r.PrepareSpare(api.PrepareKey{Purpose: root}))
	r.Is("notes left by failed attempts", r.DB().Count("loose_keys"), 0)
	r.AwaitHealth(api.Degraded)
	r.Is("signer_up", r.Sample("signer_up"), 0)
	r.Is("errors are counted", r.Sample("signer_errors_total", "signer=pkcs11") > 0, true)
	r.Is("the JWKS has the root", r.Publishes(active.Kid), true)
	r.VerifiedAID("agent")
	r.Is("listed", listed(), false) // a list that lacks nothing is still served

	revoked := r.End(api.RevokeAgent, "agent")
	r.Is("revoked", revoked.Revoked, true)
	r.Is("published", revoked.Published, false)
	signerDown(r, coretest.Err(r.RevocationList(t.Context(), registry.FullList)))
	signerDown(r, coretest.Err(r.RevocationList(t.Context(), 0)))

	restore()
	r.Until("the background loop to notice", func() bool { return r.Health().Status == api.Healthy })
	r.Is("listed", listed(), true)
	r.NewAgent("later")
	r.Is("the root", r.Active(root).Kid, active.Kid)
}

func TestSoftwareFollowsAFailedTokenOnlyInAnEmergency(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	r := coretest.New(t)
	r.Stop()
	r = r.Sibling(coretest.WithToken(t, token, api.SignerPKCS11))
	old := r.Active(aip.PurposeToken)
	restore := hsmtest.Remove(t, token)
	signerDown(r, r.ForceRotation(root))
	r.Advance(7 * day)
	r.AwaitFailureTo("rotate and retire keys")
	r.Is("the key that is due", r.SigningKey(old.Kid).Status, aip.StatusActive)

	r.OK(r.Compromise(r.Active(root).Kid))
	r.Is("the journal owns up", r.DB().Count(`journal WHERE subject = $1 AND reason LIKE '%software%'`, r.Spare(root).Kid), 1)
	restore()
	r.Until("the background loop to try again", func() bool { return r.SigningKey(old.Kid).Status == aip.StatusDeprecated })
	r.Is("the spare", r.Spare(aip.PurposeToken).Signer, api.SignerPKCS11)
}

func TestTheLogIsNeverAloneInReportingADeadToken(t *testing.T) {
	t.Parallel()
	r, token := onToken(t)
	restore := hsmtest.Remove(t, token)
	r.Done(r.CreateCredential(t.Context(), r.Admin, api.Grant{Name: "for the log's key to sign", Role: api.RoleReader}))
	r.AwaitHealth(api.Degraded)
	r.Is("the signer", r.Health().Signer, "unavailable")
	restore()
	r.AwaitHealth(api.Healthy)
}

func TestEscapeFromADeadToken(t *testing.T) {
	t.Parallel()
	r, token := onToken(t)
	r.NewAgent("agent")
	old := r.Active(root)
	restore := hsmtest.Remove(t, token)
	signerDown(r, r.Compromise(old.Kid), "keys prepare")
	for _, purpose := range []aip.Purpose{root, aip.PurposeToken} {
		r.OK(r.PrepareSpare(api.PrepareKey{Purpose: purpose, Signer: api.SignerSoftware}))
		r.OK(r.ForceRotation(purpose))
	}
	r.OK(r.Compromise(old.Kid))
	r.Is("the AID's key", r.VerifiedAID("agent").RegistryKeyID, r.Active(root).Kid)
	r.AwaitHealth(api.Degraded) // the log's key is still on the token
	without := r.Sibling(func(o *coretest.Options) {
		o.Token = nil
		o.Signer = ""
	})
	without.NewAgent("later")
	without.AwaitHealth(api.Degraded)
	restore()
	awaitTidy(r, token)
}

// The console rotates by ActivateKey, and must get as far as registryctl does.
func TestActivatingASpareLeavesADeadToken(t *testing.T) {
	t.Parallel()
	r, token := onToken(t)
	defer hsmtest.Remove(t, token)()
	r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root, Signer: api.SignerSoftware}))
	spare := r.Spare(root).Kid
	r.Done(r.ActivateKey(t.Context(), r.Admin, spare, true))
	r.Is("the root", r.Active(root).Kid, spare)
}
