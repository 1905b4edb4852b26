package signing_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

const (
	day  = coretest.Day
	root = aip.PurposeRoot
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	hsmtest.Cleanup()
	os.Exit(code)
}

// rotate asks for a rotation of the root, without force.
func rotate(r *coretest.Replica) error {
	return coretest.Err(r.RotateKey(r.T.Context(), r.Admin, api.RotateKey{Purpose: root}))
}

func retire(r *coretest.Replica, kid string, req api.RetireKey) error {
	return coretest.Err(r.RetireKey(r.T.Context(), r.Admin, kid, req))
}

// revokeFresh revokes a key and its spare.
func revokeFresh(r *coretest.Replica, kid string) error {
	return coretest.Err(r.RevokeKey(r.T.Context(), r.Admin, api.RevokeKey{Kid: kid, Reason: "key_compromise", Fresh: true}))
}

// insertKey returns SQL that adds a key behind the registry's back.
func insertKey(purpose, status string) string {
	public := coretest.NewHolder("").Public
	return fmt.Sprintf(`INSERT INTO signing_keys (kid, purpose, status, public_key, signer, handle, created_at, eligible_at)
		VALUES ('%s', '%s', '%s', '\x%x', 'pkcs11', '', now(), now())`, public.Thumbprint(), purpose, status, public.DER())
}
