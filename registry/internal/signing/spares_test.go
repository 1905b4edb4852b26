package signing_test

import (
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

func TestMovesLast(t *testing.T) {
	t.Parallel()
	flag := func(a aip.Algorithm) func(*coretest.Options) {
		return func(o *coretest.Options) { o.RootAlgorithm = a }
	}
	r := coretest.New(t, coretest.WithToken(t, hsmtest.Token(t), api.SignerSoftware), flag(aip.Ed25519))
	spareIs := func(want string) {
		t.Helper()
		spare := r.Spare(root)
		r.Is("the spare", spare.Signer+" "+string(spare.Algorithm), want)
	}
	r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root, Signer: api.SignerPKCS11}))
	r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root, Algorithm: aip.P256}))
	spareIs("pkcs11 ecdsa-p256")
	for range 2 {
		r.OK(r.ForceRotation(root))
		spareIs("pkcs11 ecdsa-p256")
	}
	r.OK(revokeFresh(r, r.Active(root).Kid))
	spareIs("pkcs11 ecdsa-p256")

	// A flag that changes is a later decision.
	r = r.Sibling(flag(""))
	r.OK(r.ForceRotation(root))
	spareIs("pkcs11 ecdsa-p256")
	r = r.Sibling(flag(aip.Ed25519))
	r.OK(r.ForceRotation(root))
	spareIs("pkcs11 ed25519")
}

func TestSpareThatCannotSignIsNotActivated(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, coretest.WithToken(t, hsmtest.Token(t), api.SignerPKCS11))
	active := r.Active(root)
	handle := r.DB().Column(`SELECT handle FROM signing_keys WHERE purpose = 'root' AND status = 'pending'`)[0]
	r.OK(r.Options.Token.Destroy(t.Context(), handle))
	r.Refused(r.ForceRotation(root), registry.Unavailable, "signer_unavailable", "test signature", "keys prepare")
	r.Refused(r.Compromise(active.Kid), registry.Unavailable, "signer_unavailable", "nothing changed")
	r.Is("the root", r.Active(root).Kid, active.Kid)
	r.AwaitHealth(api.Degraded)
	r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root}))
	r.OK(r.ForceRotation(root))
	r.AwaitHealth(api.Healthy)
}
