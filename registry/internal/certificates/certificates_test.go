package certificates_test

import (
	"bytes"
	"math"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestIssue(t *testing.T) {
	c, ctx := newCA(t), t.Context()
	bot, other := c.NewAgent("Bot"), c.NewAgent("other")
	events := c.Totals().Events
	for ttl, want := range map[int64]time.Duration{0: time.Hour, 60: time.Minute, 7200: time.Hour, math.MaxInt64: time.Hour} {
		before := c.Now().Truncate(time.Second)
		issued, err := c.ask(bot, ttl)
		c.OK(err)
		c.Is("the life", !issued.ExpiresAt.Before(before.Add(want)) && !issued.ExpiresAt.After(c.Now().Add(want)), true)
		c.Is("its record", c.DB().Count(`certificates WHERE agent = 'bot' AND serial = decode($1, 'hex')`, issued.Serial), 1)
	}
	c.Is("events", c.Totals().Events, events)
	c.Refused(coretest.Err(c.ask(bot, -1)), registry.Invalid, "invalid_request", "ttl")

	for _, algorithm := range []aip.Algorithm{aip.Ed25519, aip.P256, aip.P384} {
		h := coretest.NewHolder(string(algorithm), algorithm)
		req := h.Registration()
		req.TTL = 120
		record, _, err := c.Register(ctx, c.Admin, req)
		c.OK(err)
		aid, err := aip.ParseAID(record.AID)
		c.OK(err)
		leaf := c.certify(h)
		c.Is("the key", leaf.RawSubjectPublicKeyInfo, h.Public.DER())
		c.Is("the expiry", leaf.NotAfter, aid.ExpiresAt)
		c.Is("the CRL's URL", leaf.CRLDistributionPoints, "[https://registry.test/v1/crl/"+c.Active(aip.PurposeX509).Kid+"]")
		c.Is("the verdict", c.judge(leaf), "valid")
	}

	present := func(actor registry.Actor) error {
		return coretest.Err(c.IssueCertificate(ctx, actor, "bot", api.CertificateRequest{}))
	}
	once := c.Actor(c.Assertion(bot, "/v1/agents/bot/certificate", ""))
	c.Is("one assertion, many times at once", coretest.Race(16, func(int) string { return coretest.Outcome(nil, present(once)) }),
		"map[Unauthenticated/assertion_replayed:15 ok:1]")
	c.Is("records", c.DB().Count(`certificates WHERE agent = 'bot'`), 5)
	c.Refused(present(once), registry.Unauthenticated, "assertion_replayed")
	for _, actor := range []registry.Actor{c.Admin, c.Actor(c.Assertion(bot, registry.TokenRoute, "")),
		c.Actor(c.Assertion(other, "/v1/agents/bot/certificate", "")), c.Actor(c.Assertion(coretest.NewHolder("bot"), "/v1/agents/bot/certificate", ""))} {
		c.Refused(present(actor), registry.Unauthenticated, "invalid_assertion")
	}

	next := coretest.NewHolder("other")
	c.Done(c.RotateAs(other, next))
	c.Refused(coretest.Err(c.ask(other, 0)), registry.Unauthenticated, "invalid_assertion")
	c.Pause("other")
	c.Refused(coretest.Err(c.ask(next, 0)), registry.Forbidden, "agent_suspended")
	c.SQL(`UPDATE agents SET aid = convert_to(replace(convert_from(aid, 'UTF8'), '"revision":1', '"revision":9'), 'UTF8') WHERE id = 'bot'`)
	c.Refused(coretest.Err(c.ask(bot, 0)), registry.Conflict, "aid_damaged")
}

func TestNoCertificateLeavesWithoutItsRecord(t *testing.T) {
	c := newCA(t)
	bot := c.NewAgent("bot")
	undo := c.DB().Inject("fault", "BEFORE INSERT ON certificates FOR EACH ROW", coretest.RaiseFault)
	issued, err := c.ask(bot, 0)
	c.Is("the answer", []any{issued.Certificate, err != nil}, []any{"", true})
	undo()

	c.certify(bot)
	c.SQL(`INSERT INTO certificates SELECT agent, expires_at, int4send(i), agent_key, revision, workload, signing_key
		FROM certificates, generate_series(2, $1::integer) AS i`, store.MaxCertificates)
	c.Refused(coretest.Err(c.ask(bot, 0)), registry.Conflict, "too_many_certificates", "256")
	c.Advance(time.Hour + 30*time.Second)
	c.Refused(coretest.Err(c.ask(bot, 0)), registry.Conflict, "too_many_certificates") // a CRL would still list them
	next := coretest.NewHolder("bot")
	c.Done(c.SetKey(next, new(true)))
	c.certify(next)
}

func TestRecordsAreSweptAndAWrongClockIsMadeUpFor(t *testing.T) {
	c := newCA(t)
	bot, db := c.NewAgent("bot"), c.DB()
	older := c.certify(bot)
	c.OK(c.ForceRotation(aip.PurposeX509))
	newer, name := c.certify(bot), c.crl().RawIssuer
	db.SQL(`UPDATE certificates SET expires_at = now() - interval '1 hour'`)
	c.Pass(0)
	c.Is("records, an hour after their expiry", db.Count("certificates"), 2)
	db.SQL(`UPDATE certificates SET expires_at = now() - interval '2 hours'`)
	c.Pass(0)
	c.Is("later", []any{db.Count("certificates"), db.Count("certificates_swept"), c.judge(newer)}, "[0 2 valid]")

	// As it would stand had both clocks been three hours ahead. No CRL could now list these two.
	db.SQL(`UPDATE certificates_swept SET until = until + interval '3 hours'`)
	c.Pass(0)
	c.Pass(0)
	fresh := c.certify(bot)
	c.Is("verdicts", []string{c.judge(older), c.judge(newer), c.judge(fresh)}, "[key_unknown key_unknown valid]")
	c.Is("the CRL's issuer", []bool{bytes.Equal(c.crl().RawIssuer, name), bytes.Equal(c.crl().RawIssuer, fresh.RawIssuer)}, "[false true]")
	c.Is("renamings", len(c.Audit(api.EventFilter{Type: "key.renamed"})), 1)
}

// The record takes no lock, so anything may commit between the read of the agent and the record.
func TestAChangeOvertakesARequest(t *testing.T) {
	c := newCA(t)
	other, db := ca{c.Sibling()}, c.DB()
	db.Inject("stall", "BEFORE INSERT ON certificates FOR EACH ROW", coretest.WaitAtGate)
	for _, row := range []struct {
		name, want string
		change     func(coretest.Holder)
	}{
		{"revoked", "Forbidden/agent_revoked", func(h coretest.Holder) { other.End(api.RevokeAgent, h.ID) }},
		{"key", "Forbidden/key_revoked", func(h coretest.Holder) { other.End(api.RevokeAgentKey, h.Thumbprint()) }},
		{"corrected", "ok", func(h coretest.Holder) { other.Done(other.Rename(h.ID)) }},
		{"ca", "ok", func(coretest.Holder) { other.OK(other.Compromise(other.Active(aip.PurposeX509).Kid)) }},
	} {
		h, open := c.NewAgent(row.name), db.ShutGate()
		var issued api.Certificate
		answered := make(chan error)
		go func() {
			var err error
			issued, err = c.ask(h, 0)
			answered <- err
		}()
		db.AwaitStall()
		row.change(h)
		other.crl() // which cannot have it
		open()
		c.Is(row.name, coretest.Outcome(nil, <-answered), row.want)
		if row.want == "ok" {
			c.Is("the verdict", other.Judge(api.Verify{Certificate: issued.Certificate}), "valid")
		}
	}
}

func TestVerifyTakesACertificateAlone(t *testing.T) {
	c := newCA(t)
	issued, err := c.ask(c.NewAgent("bot"), 0)
	c.OK(err)
	for _, req := range []api.Verify{{Scope: "read"}, {RequireUser: true}, {Audience: coretest.Audience}, {Token: "a.b.c"}, {AID: []byte("{}")}} {
		req.Certificate = issued.Certificate
		c.Refused(coretest.Err(c.Verify(t.Context(), req)), registry.Invalid, "invalid_request", "certificate")
	}
	c.Is("indented, with its chain", c.Judge(api.Verify{Certificate: "  " + issued.Certificate + issued.Chain}), "valid")
	c.Is("the CA itself", c.Judge(api.Verify{Certificate: issued.Chain}), "signature_invalid")
	c.Is("no PEM", c.Judge(api.Verify{Certificate: "hello"}), "signature_invalid")
}
