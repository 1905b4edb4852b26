package certificates_test

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

const (
	superseded = 4
	hold       = 6
	withdrawn  = 9
)

func TestTheCRLFollowsTheList(t *testing.T) {
	c := newCA(t, func(o *coretest.Options) { o.CertificateTTL = 3 * time.Hour })
	other := ca{c.Sibling()}
	bystander := c.certify(c.NewAgent("bystander"))
	number := other.crl().Number
	var ended []*x509.Certificate
	for _, row := range []struct {
		id, verdict string
		reason      int
		end         func(coretest.Holder)
	}{
		{"Revoked", "agent_revoked", withdrawn, func(h coretest.Holder) { c.End(api.RevokeAgent, h.ID) }},
		{"suspended", "agent_revoked", hold, func(h coretest.Holder) { c.Pause(h.ID) }},
		{"Stolen", "key_revoked", withdrawn, func(h coretest.Holder) { c.End(api.RevokeAgentKey, h.Thumbprint()) }},
		{"corrected", "aid_superseded", superseded, func(h coretest.Holder) { c.Done(c.Rename(h.ID)) }},
		{"Rotated", "key_revoked", withdrawn, func(h coretest.Holder) {
			c.Done(c.RotateAs(h, coretest.NewHolder(h.ID)))
			c.Is("in the hour of grace", other.reason(ended[len(ended)-1]), 0)
			c.Pass(61 * time.Minute)
			other.Pass(0)
		}},
	} {
		h := c.NewAgent(row.id)
		leaf := c.certify(h)
		ended = append(ended, leaf)
		row.end(h)
		c.Is(row.id+" on another replica", []any{other.reason(leaf), other.judge(leaf)}, []any{row.reason, row.verdict})
		c.Is("the number rises", other.crl().Number.Cmp(number), 1)
		number = other.crl().Number
		if row.id == "corrected" {
			c.Is("its next certificate", other.reason(c.certify(h)), 0)
		}
	}
	c.Is("the bystander", []any{other.reason(bystander), other.judge(bystander)}, "[0 valid]")
	c.Is("on a new replica", len(ca{c.Sibling()}.crl().RevokedCertificateEntries), len(ended))

	c.Resume("suspended")
	c.Is("reinstated", []any{other.reason(ended[1]), other.judge(ended[1])}, "[0 valid]")
	c.Pause("suspended")
	c.Is("suspended again", other.reason(ended[1]), hold)

	other.Pass(3 * time.Hour)
	c.Is("once they have expired", []any{len(other.crl().RevokedCertificateEntries), other.judge(bystander)}, "[0 certificate_expired]")
}

func TestAWorkloadsEntryAloneListsItsInstances(t *testing.T) {
	c := newCA(t)
	platform := c.Platform()
	c.AddRule(api.TrustRule{Name: "ci", Grants: api.GrantsAgent, Issuer: platform.URL, Workload: "ci.{/repo}",
		Claims: map[string]json.RawMessage{"/owner": []byte(`"1"`)}})
	certify := func(repo string) *x509.Certificate {
		return c.certify(c.NewInstance("ci", platform.Token(issuertest.Members{"owner": "1", "repo": repo})))
	}
	ended, neighbour := certify("a"), certify("ab")
	c.Is("the subject", ended.Subject.Names[0].Value, "ci.a")
	// The revocation is cut short before it reaches the instances.
	c.DB().Inject("fault", "BEFORE UPDATE ON agents FOR EACH ROW", coretest.RaiseFault)
	_, err := c.TryRevoke(api.Revoke{Type: api.RevokeWorkload, Target: "ci.a"})
	c.Is("it failed", err != nil, true)
	c.Is("the CRL", []any{c.reason(ended), c.judge(ended), c.reason(neighbour)}, []any{hold, "agent_revoked", 0})
}

func TestStrangersCauseNoSignatures(t *testing.T) {
	c := newCA(t)
	bot := c.NewAgent("bot")
	first, err := c.CRLs(t.Context())
	c.OK(err)
	c.Is("CRLs", bytes.Count(first.Body, []byte("BEGIN X509 CRL")), 2)
	c.End(api.RevokeToken, c.Claims(c.Token(bot)).Nonce) // the list changes, and no CRL does
	c.Refused(coretest.Err(c.CRL(t.Context(), c.Active(aip.PurposeRoot).Kid)), registry.NotFound, "ca_not_found")
	// ECDSA never gives the same signature twice.
	c.Is("the same bytes", coretest.Race(16, func(int) string {
		again, err := c.CRLs(t.Context())
		if err != nil || !bytes.Equal(again.Body, first.Body) {
			return "other"
		}
		return "same"
	}), "map[same:16]")

	before := c.crl()
	c.Is("its life", before.NextUpdate.Sub(before.ThisUpdate), 10*time.Minute+30*time.Second)
	c.Pass(7 * time.Minute)
	c.Is("what is left of its successor's", c.crl().NextUpdate.Sub(c.Now()) > 9*time.Minute, true)
}

func TestACRLIsReplacedAfterAThirdOfItsLife(t *testing.T) {
	c := newCA(t)
	const third = 200 * time.Second
	// The list's ETag changes at each multiple of the third. Exports that are out of step with it must not see an older CRL.
	c.Pass(c.Now().Truncate(third).Add(third + 45*time.Second).Sub(c.Now()))
	for minute := range 20 {
		if left := c.crl().NextUpdate.Sub(c.Now()); left < 2*third-10*time.Second {
			t.Errorf("minute %d: the CRL has %v left", minute, left)
		}
		c.Pass(time.Minute)
	}
}

// A server that keeps the CRL with the highest number must get the newest truth, whichever replica it asks.
func TestAReplicaThatMissedASuspensionSignsAgain(t *testing.T) {
	c := newCA(t)
	other := ca{c.Sibling()}
	leaf := c.certify(c.NewAgent("bot"))
	other.crl()
	c.Pause("bot")
	during := c.crl().Number
	c.Resume("bot")
	c.Is("after the suspension", []any{other.reason(leaf), other.crl().Number.Cmp(during)}, "[0 1]")

	c.Pause("bot")
	other.crl()
	c.Resume("bot")
	between := c.crl().Number
	c.Pause("bot")
	c.Is("in the next one", []any{other.reason(leaf), other.crl().Number.Cmp(between)}, []any{hold, 1})
}

func TestAnEndedCertificateIsNeverOnHold(t *testing.T) {
	c := newCA(t)
	h := c.NewAgent("bot")
	before := c.certify(h)
	c.Done(c.Rename(h.ID))
	after := c.certify(h)
	c.Pause(h.ID)
	c.Is("from before the correction, and after", []int{c.reason(before), c.reason(after)}, []int{superseded, hold})
	c.End(api.RevokeAgentKey, h.Thumbprint())
	c.Is("once their key is revoked", []int{c.reason(before), c.reason(after)}, []int{withdrawn, withdrawn})
}

func TestAnEntryComesBackWhenTheClockCreepsBack(t *testing.T) {
	c := newCA(t)
	leaf := c.certify(c.NewAgent("bot"))
	c.End(api.RevokeAgent, "bot")
	c.Is("at first", c.reason(leaf), withdrawn)
	c.Pass(time.Hour + 90*time.Second)
	c.Is("after its expiry", c.reason(leaf), 0)
	for range 10 {
		c.Pass(-20 * time.Second) // too little to count as a jump
		if c.reason(leaf) == 0 && c.Now().Before(leaf.NotAfter) {
			t.Fatalf("it is missing, with %v left", leaf.NotAfter.Sub(c.Now()))
		}
	}
}

func TestACutOffReplicaServesACRLThatLacksNothing(t *testing.T) {
	c := newCA(t)
	c.NewAgent("idle")
	c.Pause("idle")
	c.crl()
	c.Resume("idle")
	defer coretest.CutOff(t, c.Registry, c.Options.DatabaseURL)()
	c.Done(c.CRLs(t.Context()))
}
