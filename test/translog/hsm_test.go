//go:build cgo

package translog_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestWhereTheLogKeyLives(t *testing.T) {
	for _, c := range []struct {
		name, mechanisms, signer string
		keysOnToken              int
	}{
		{"on a token with EdDSA", "ALL", api.SignerPKCS11, 5},
		{"in software where the token has none", "CKM_EC_KEY_PAIR_GEN,CKM_ECDSA", api.SignerSoftware, 4},
	} {
		t.Run(c.name, func(t *testing.T) {
			config, file := hsmtest.Token(t), filepath.Join(t.TempDir(), "softhsm2.conf")
			if err := os.WriteFile(file, append(must(os.ReadFile(os.Getenv("SOFTHSM2_CONF"))), "slots.mechanisms = "+c.mechanisms+"\n"...), 0o600); err != nil {
				t.Fatal(err)
			}
			t.Setenv("SOFTHSM2_CONF", file)
			token := must(hsm.OpenToken(config))
			t.Cleanup(func() { token.Close() })
			r := newRegistry(t, func(o *registrytest.Options) {
				o.Registry.Token, o.Registry.Signer, o.Registry.RootAlgorithm = token, api.SignerPKCS11, aip.P256
			})
			var signer, kid string
			if err := superuser(t, r).QueryRow(t.Context(), `SELECT signer, kid FROM signing_keys WHERE purpose = 'log'`).Scan(&signer, &kid); err != nil {
				t.Fatal(err)
			}
			if onToken := len(hsmtest.KeyIDs(t, config)); signer != c.signer || onToken != c.keysOnToken {
				t.Errorf("the log key's signer is %s, and the token has %d keys", signer, onToken)
			}
			if bytes.Contains(must(admin(r).JWKS(t.Context())), []byte(kid)) {
				t.Error("the JWKS lists the log key")
			}
			before := stockClient{url: r.URL}.tree(t)
			r.Stop()
			r = r.Sibling(t)
			register(t, r, "bot")
			stock, size := stockClient{url: r.URL}, settle(t, r)
			if stock.checkExtends(t, before, stock.tree(t)); size <= before.N {
				t.Error("the log did not grow after a restart")
			}
		})
	}
}
