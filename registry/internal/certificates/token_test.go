//go:build cgo

package certificates_test

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestACAFromACeremony(t *testing.T) {
	token, ctx := hsmtest.Token(t), t.Context()
	var key hsm.Key
	c := ca{coretest.New(t, coretest.WithToken(t, token, ""), func(o *coretest.Options) {
		var err error
		if key, err = o.Token.Find(ctx, hsmtest.Ceremony(t, token, "ca")); err != nil {
			t.Fatal(err)
		}
		o.NamedKeys = registry.NamedKeys{aip.PurposeX509: {key}}
	})}
	c.Options.NamedKeys = nil
	bot := c.NewAgent("bot")
	c.Pass(300 * coretest.Day)
	c.Done(c.RenewAs(bot))
	c.Pass(100 * coretest.Day)
	c.Is("after its period", []any{c.Active(aip.PurposeX509).Kid, c.Health().Status}, []any{key.Public.Thumbprint(), api.Degraded})

	dump := c.BackUp()
	lost := c.certify(bot)
	list, err := c.RevocationList(ctx, registry.FullList)
	c.OK(err)
	saved := registry.Restoration{List: list.Body, Keys: c.Trust().Keys, KeepCredentials: true, Exclusive: true}
	c.Stop()
	c.Options.DatabaseURL = pgtest.URL(t)
	c.OK(private.Load(ctx, c.Options.DatabaseURL, dump))
	c.Refused(coretest.Err(c.Local().Restore(ctx, saved)), registry.Invalid, "invalid_request", "--x509-key")
	c.Done(c.Local(func(o *coretest.Options) { o.NamedKeys = registry.NamedKeys{aip.PurposeX509: {key}} }).Restore(ctx, saved))
	c = ca{c.Sibling()}
	// No CRL could list the lost one, so it must not chain to the CA that goes on.
	fresh := c.certify(bot)
	c.Is("the key", []any{fresh.AuthorityKeyId, c.Active(aip.PurposeX509).Kid}, []any{lost.AuthorityKeyId, key.Public.Thumbprint()})
	c.Is("the same name", bytes.Equal(fresh.RawIssuer, lost.RawIssuer), false)
	c.Is("verdicts", []string{c.judge(lost), c.judge(fresh)}, "[key_unknown valid]")
}

// An impatient caller has left by the time that the signer fails, as it would with an HSM that hangs.
type impatient struct {
	context.Context
	leave  context.CancelFunc
	failed func() bool
}

func (c *impatient) Done() <-chan struct{} {
	if c.failed() {
		c.leave()
	}
	return c.Context.Done()
}

func TestACAWhoseTokenFails(t *testing.T) {
	token, ctx := hsmtest.Token(t), t.Context()
	c := ca{coretest.New(t, coretest.WithToken(t, token, ""))}
	change, _, err := c.InitCA(ctx, c.Admin, api.InitCA{Signer: api.SignerPKCS11})
	c.OK(err)
	c.Is("keys on the token", len(hsmtest.KeyIDs(t, token)), 2)
	revoked := c.NewAgent("revoked")
	other := c.NewAgent("kept")
	ended, kept := c.certify(revoked), c.certify(other)
	before := c.crl()

	restore := hsmtest.Remove(t, token)
	asks := c.Actor(c.Assertion(other, "/v1/agents/kept/certificate", ""))
	caller := &impatient{failed: func() bool { return c.Sample("signer_errors_total", "signer=pkcs11") > 0 }}
	caller.Context, caller.leave = context.WithCancel(ctx)
	c.Refused(coretest.Err(c.IssueCertificate(caller, asks, other.ID, api.CertificateRequest{})), registry.Unavailable, "signer_unavailable")
	c.Is("what was not signed counts against nobody", c.DB().Count(`certificates WHERE agent = 'kept'`), 1)
	c.Advance(4 * time.Minute)
	c.ChoresUntil("the signer is down", func() bool { return c.Health().Signer != "ok" })
	c.Is("a CRL that lacks nothing", c.crl().Number, before.Number)
	c.End(api.RevokeAgent, revoked.ID)
	c.Refused(coretest.Err(c.CRL(ctx, change.Kid)), registry.Unavailable, "signer_unavailable")
	failures := c.Sample("signer_errors_total", "signer=pkcs11")
	for range 100 {
		c.Refused(coretest.Err(c.CRLs(ctx)), registry.Unavailable, "signer_unavailable")
	}
	c.Is("strangers' requests cause next to no tries", c.Sample("signer_errors_total", "signer=pkcs11")-failures < 50, true)
	restore()
	c.ChoresUntil("the signer is back", func() bool { return c.Health().Signer == "ok" })
	c.Advance(5 * time.Second)
	c.Is("the revoked certificate", c.reason(ended), withdrawn)

	spare := c.DB().Column(`SELECT handle FROM signing_keys WHERE purpose = 'x509' AND status = 'pending'`)[0]
	c.OK(c.Options.Token.Destroy(ctx, spare))
	c.Advance(11 * time.Minute)
	c.ChoresUntil("the active key's CRL is served alone", func() bool {
		crls, err := c.CRLs(ctx)
		return err == nil && bytes.Count(crls.Body, []byte("BEGIN")) == 1
	})

	c.Stop()
	hsmtest.Wipe(t, token)
	lost, err := c.Local().ReplaceKeys(ctx, registry.Replacement{Exclusive: true})
	c.OK(err)
	c = ca{c.Sibling()}
	crls, err := c.CRLs(ctx)
	c.OK(err)
	c.Is("lost keys, the new ones' CRLs, and the old certificate", []any{len(lost), bytes.Count(crls.Body, []byte("BEGIN")), c.judge(kept)}, "[2 2 valid]")
}
