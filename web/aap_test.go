package web_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/aaptest"
	"github.com/agentroot/agentroot/test/registrytest"
)

// An examSite's clock moves only when told to, so that a busy machine makes no proof late.
type examSite struct {
	site
	key     *aap.Key
	elapsed *atomic.Int64
}

func newExamSite(t *testing.T, options ...func(*registrytest.Options)) examSite {
	start, s := time.Now(), examSite{elapsed: new(atomic.Int64)}
	s.site = newSite(t, append(options, func(o *registrytest.Options) {
		elapsed := s.elapsed
		o.Registry.Now = func() time.Time { return start.Add(time.Duration(elapsed.Load())) }
	})...)
	var err error
	s.key, err = aap.GenerateKey()
	s.ok(err)
	return s
}

func (s examSite) wait(d time.Duration) { s.elapsed.Add(int64(d)) }

// solved answers a new challenge, and claims to have taken a millisecond.
func (s examSite) solved() aap.Proof {
	s.t.Helper()
	challenge := bodyOf[aap.Challenge](s.do("POST /aap/v1/challenge", "", "{}"))
	proof, err := s.key.Prove(challenge, aaptest.Solve(challenge), time.Now(), time.Millisecond)
	s.ok(err)
	return proof
}

func (s examSite) submit(proof any) siteReply { return s.do("POST /aap/v1/verify", "", proof) }

func (s examSite) handle() string { return bodyOf[aap.Result](s.submit(s.solved())).Attestation }

// fails demands a refusal in which these checks, and no others, are false.
func (s examSite) fails(proof aap.Proof, checks ...string) {
	s.t.Helper()
	var result struct {
		Attestation string
		Checks      map[string]bool
	}
	s.ok(json.Unmarshal(s.submit(proof).want(400, `"verified":false`, `"error":"`).body, &result))
	for name, passed := range result.Checks {
		s.is(name, passed, !slices.Contains(checks, name))
	}
	s.is("checks and handle", fmt.Sprint(len(result.Checks), result.Attestation), "6")
}

func TestAAPProofs(t *testing.T) {
	t.Parallel()
	s := newExamSite(t)
	far := s.sibling(func(o *registrytest.Options) { o.Web.PrivateReads = true })
	far.do("GET /aap/v1/health", "", nil).want(200, `{"status":"ok","protocol":"AAP","version":"1.0.0","challengeTypes":["poem","math","reverse","wordplay","description"]}`)
	far.do("POST /aap/v1/challenge", "", nil).want(200, "challenge_string")
	unknown := []string{"challengeExists", "notExpired", "solutionValid", "responseTimeValid"}

	proof := s.solved()
	s.wait(1500 * time.Millisecond)
	text, _ := json.Marshal(proof)
	far.do("POST /aap/v1/verify", "", `{"extra":1,`+string(text[1:])).want(200, `"verified":true,"role":"AI_AGENT"`, s.key.PublicID(), `"attestation":"aap_`)
	s.fails(proof, unknown...) // a reused nonce

	proof = s.solved()
	s.wait(1501 * time.Millisecond)
	s.is("the claimed time", proof.ResponseTimeMs, 1)
	s.fails(proof, "responseTimeValid")

	proof = s.solved()
	s.wait(31 * time.Second)
	s.fails(proof, "notExpired", "responseTimeValid")

	other, err := aap.GenerateKey()
	s.ok(err)
	proof = s.solved()
	stolen := proof
	stolen.PublicID = other.PublicID()
	s.fails(stolen, "signatureValid")
	s.fails(proof, unknown...) // a failure uses the challenge up too

	proof, err = s.key.Prove(aap.Challenge{Nonce: s.solved().Nonce}, "no idea", time.Now(), 0)
	s.ok(err)
	s.fails(proof, "solutionValid")
	s.fails(aap.Proof{Nonce: strings.Repeat("é", 9000)}, append(unknown, "solutionExists", "signatureValid")...)
	s.submit(`{"timestamp":"now"}`).want(400, `"verified":false`, "timestamp")

	proof = s.solved()
	s.is("one proof at two replicas", s.race(8, func(i int) any { return []site{s.site, far}[i%2].do("POST /aap/v1/verify", "", proof).status }), "map[200:1 400:7]")
}

func TestAAPRateLimits(t *testing.T) {
	t.Parallel()
	s := newExamSite(t)
	limited := s.sibling(func(o *registrytest.Options) {
		o.Web.RateLimit, o.Web.TrustedProxies = 1000, []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	})
	from := func(address, route string, body any) siteReply {
		return limited.do("POST /aap/v1/"+route, "", body, "X-Forwarded-For", address)
	}
	for i, c := range []struct {
		route         string
		body          func() any
		status, limit int
	}{
		{"challenge", func() any { return nil }, 200, 10},
		{"verify", func() any { return s.solved() }, 200, 10},
		{"verify", func() any { return "{}" }, 400, 5},
	} {
		address, start, allowed := fmt.Sprint("192.0.2.", i), time.Now(), 0
		reply := from(address, c.route, c.body())
		for ; reply.status == c.status && allowed < 30; reply = from(address, c.route, c.body()) {
			allowed++
		}
		reply.want(429, `"verified":false`, "too many requests")
		// The allowance refills in real time.
		if refill := int(time.Since(start).Minutes() * float64(c.limit)); allowed < c.limit || allowed > c.limit+refill || reply.header.Get("Retry-After") == "" {
			t.Errorf("%s with %d: %d were allowed, want %d; headers %v", c.route, c.status, allowed, c.limit, reply.header)
		}
		from("192.0.2.200", c.route, c.body()).want(c.status)
	}
	for range 12 {
		s.submit("{}").want(400) // with the limits off
	}
}

func TestAttestedRegistration(t *testing.T) {
	t.Parallel()
	s := newExamSite(t)
	far, strict := s.sibling(), s.grant(api.Grant{RequireAAP: true}).Secret
	register := func(bearer string, h holder, handle string) siteReply {
		req := h.registration()
		req.AAPAttestation = handle
		return far.do("POST /v1/agents", bearer, req)
	}
	bot, plain, handle := newHolder("bot"), s.register("plain"), s.handle()
	register(strict, bot, "").want(403, "attestation_required")
	register(strict, bot, "aap_UNKNOWN").want(403, "invalid_attestation")
	register("", bot, handle).want(401)
	register(handle, bot, handle).want(401)
	register(strict, newHolder("plain"), handle).want(409, "agent_id_taken")
	register(s.Admin, plain, handle).want(409, "agent_id_taken") // a 200 would pass for attested

	record := bodyOf[api.Agent](register(strict, bot, handle).want(201))
	aid, err := aip.ParseAID(record.AID)
	s.ok(err)
	s.is("attestations", aid.Attestations, []aip.Attestation{{Type: "aap", PublicID: s.key.PublicID(), VerifiedAt: aid.IssuedAt}})
	s.is("the AID", s.judgeAID(record.AID), "valid")
	register(strict, bot, handle).want(200, string(record.AID))
	register(strict, newHolder("second"), handle).want(403, "invalid_attestation")
	s.admin("POST /v1/agents/bot/renew", nil).want(200, s.key.PublicID())

	handle = s.handle()
	register(strict, bot, handle).want(200) // a repeat spends nothing
	s.is("one handle for many", s.race(8, func(i int) any { return register(strict, newHolder(fmt.Sprint("racer-", i)), handle).status }), "map[201:1 403:7]")

	early, late := s.handle(), s.handle()
	s.wait(5*time.Minute - time.Second)
	register(s.Admin, newHolder("early"), early).want(201, `"attestations"`)
	s.wait(time.Second)
	register(strict, newHolder("late"), late).want(403, "invalid_attestation")
}
