package keys_test

import (
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// The console rotates by ActivateKey, and must get as far as registryctl does.
func TestActivatingASpareLeavesADeadToken(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	o := start(t, withToken(t, token, api.SignerPKCS11))
	admin, err := o.replica.Registry.Authenticate(o.ctx, o.replica.Admin)
	must(t, err)
	defer hsmtest.Remove(t, token)()
	o.prepare(api.PrepareKey{Purpose: root, Signer: api.SignerSoftware})
	spare := o.spare(root).Kid
	must(t, errOf(o.replica.Registry.ActivateKey(o.ctx, registry.Actor{Credential: admin}, spare, true)))
	equal(t, "the root", o.active(root).Kid, spare)
}
