//go:build cgo

package transparency_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// It is not parallel, since SoftHSM has one configuration for a process.
func TestWhereTheLogKeyLives(t *testing.T) {
	for _, c := range []struct {
		name, mechanisms, signer string
		keysOnToken              int
	}{
		{"on a token with EdDSA", "ALL", api.SignerPKCS11, 5},
		{"in software where the token has none", "CKM_EC_KEY_PAIR_GEN,CKM_ECDSA", api.SignerSoftware, 4},
	} {
		t.Run(c.name, func(t *testing.T) {
			token := hsmtest.Token(t)
			limitMechanisms(t, c.mechanisms)
			r := coretest.New(t, coretest.WithToken(t, token, api.SignerPKCS11), func(o *coretest.Options) { o.RootAlgorithm = aip.P256 })
			db := r.DB()
			r.Is("the log key's signer", db.Column(`SELECT signer FROM signing_keys WHERE purpose = 'log'`)[0], c.signer)
			r.Is("keys on the token", len(hsmtest.KeyIDs(t, token)), c.keysOnToken)
			jwks, err := r.JWKS("")
			r.OK(err)
			kid := db.Column(`SELECT kid FROM signing_keys WHERE purpose = 'log'`)[0]
			r.Is("the JWKS lists the log key", bytes.Contains(jwks.Body, []byte(kid)), false)

			before := settle(r, db)
			r.Stop()
			r = r.Sibling()
			r.NewAgent("bot")
			after := settle(r, db)
			checkExtends(r, before, after)
			r.Is("the log grew after a restart", after.N > before.N, true)
		})
	}
}

func limitMechanisms(t *testing.T, mechanisms string) {
	t.Helper()
	config, err := os.ReadFile(os.Getenv("SOFTHSM2_CONF"))
	if err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "softhsm2.conf")
	if err := os.WriteFile(file, fmt.Appendf(config, "slots.mechanisms = %s\n", mechanisms), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("SOFTHSM2_CONF", file)
}
