package attestation_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/aaptest"
	"github.com/agentroot/agentroot/test/coretest"
)

// An exam's clock moves only when told to, so that a busy machine makes no proof late.
type exam struct {
	*coretest.Replica
	key     *aap.Key
	elapsed *atomic.Int64
}

func newExam(t *testing.T) exam {
	start := time.Now()
	elapsed := new(atomic.Int64)
	r := coretest.New(t, func(o *coretest.Options) {
		o.Now = func() time.Time { return start.Add(time.Duration(elapsed.Load())) }
	})
	key, err := aap.GenerateKey()
	r.OK(err)
	return exam{Replica: r, key: key, elapsed: elapsed}
}

func (e exam) wait(d time.Duration) { e.elapsed.Add(int64(d)) }

// solved answers a new challenge, and claims to have taken a millisecond.
func (e exam) solved() aap.Proof {
	e.T.Helper()
	challenge, err := e.Challenge(e.T.Context())
	e.OK(err)
	proof, err := e.key.Prove(challenge, aaptest.Solve(challenge), time.Now(), time.Millisecond)
	e.OK(err)
	return proof
}

func (e exam) handle() string {
	e.T.Helper()
	result, err := e.Attest(e.T.Context(), e.solved())
	e.OK(err)
	e.Is("verified", result.Verified, true)
	return result.Attestation
}

// fails demands a refusal in which exactly these checks passed.
func (e exam) fails(proof aap.Proof, passed aap.Checks) {
	e.T.Helper()
	result, err := e.Attest(e.T.Context(), proof)
	e.OK(err)
	if result.Verified || result.Error == "" || result.Attestation != "" || result.Checks != passed {
		e.T.Errorf("got %+v, want a refusal with %+v", result, passed)
	}
}

func TestAAPProofs(t *testing.T) {
	t.Parallel()
	e := newExam(t)
	far := e.Sibling()
	unknown := aap.Checks{SolutionExists: true, SignatureValid: true}

	proof := e.solved()
	e.wait(1500 * time.Millisecond)
	result, err := far.Attest(t.Context(), proof)
	e.OK(err)
	e.Is("the result", []any{result.Verified, result.Role, result.PublicID}, []any{true, "AI_AGENT", e.key.PublicID()})
	e.Is("it has a handle", strings.HasPrefix(result.Attestation, "aap_"), true)
	e.Is("the checks", result.Checks, "{true true true true true true}")
	e.fails(proof, unknown) // a reused nonce

	proof = e.solved()
	e.wait(1501 * time.Millisecond)
	e.Is("the claimed time", proof.ResponseTimeMs, 1)
	want := result.Checks
	want.ResponseTimeValid = false
	e.fails(proof, want)

	proof = e.solved()
	e.wait(31 * time.Second)
	want.NotExpired = false
	e.fails(proof, want)

	other, err := aap.GenerateKey()
	e.OK(err)
	proof = e.solved()
	stolen := proof
	stolen.PublicID = other.PublicID()
	want = result.Checks
	want.SignatureValid = false
	e.fails(stolen, want)
	e.fails(proof, unknown) // a failure uses the challenge up too

	proof, err = e.key.Prove(aap.Challenge{Nonce: e.solved().Nonce}, "no idea", time.Now(), 0)
	e.OK(err)
	want = result.Checks
	want.SolutionValid = false
	e.fails(proof, want)
	e.fails(aap.Proof{Nonce: strings.Repeat("é", 9000)}, aap.Checks{})

	proof = e.solved()
	replicas := []*coretest.Replica{e.Replica, far}
	e.Is("one proof at two replicas", coretest.Race(8, func(i int) string {
		result, err := replicas[i%2].Attest(t.Context(), proof)
		return fmt.Sprint(coretest.Outcome(result, err), "/", result.Verified)
	}), "map[ok/false:7 ok/true:1]")
}

func TestAttestedRegistration(t *testing.T) {
	t.Parallel()
	e := newExam(t)
	far := e.Sibling()
	strict := e.NewCredential(api.Grant{RequireAAP: true})
	attested := func(h coretest.Holder, handle string) api.Registration {
		req := h.Registration()
		req.AAPAttestation = handle
		return req
	}
	register := func(actor registry.Actor, req api.Registration, want string) api.Agent {
		t.Helper()
		record, created, err := far.Register(t.Context(), actor, req)
		e.Is(req.AgentID, coretest.Creation(record, created, err), want)
		return record
	}
	parse := func(record api.Agent) *aip.AID {
		aid, err := aip.ParseAID(record.AID)
		e.OK(err)
		return aid
	}
	bot, plain := coretest.NewHolder("bot"), e.NewAgent("plain")
	handle := e.handle()
	register(strict, attested(bot, ""), "Forbidden/attestation_required")
	register(strict, attested(bot, "aap_UNKNOWN"), "Forbidden/invalid_attestation")
	register(strict, attested(coretest.NewHolder("plain"), handle), "Conflict/agent_id_taken")
	register(e.Admin, attested(plain, handle), "Conflict/agent_id_taken") // a repeat would pass for attested

	record := register(strict, attested(bot, handle), "created")
	aid := parse(record)
	e.Is("attestations", aid.Attestations, []aip.Attestation{{Type: "aap", PublicID: e.key.PublicID(), VerifiedAt: aid.IssuedAt}})
	e.Is("the AID", e.JudgeAID(record.AID), "valid")
	e.Is("a repeat's AID", string(register(strict, attested(bot, handle), "repeated").AID), string(record.AID))
	register(strict, attested(coretest.NewHolder("second"), handle), "Forbidden/invalid_attestation")
	e.Is("after a renewal", parse(e.Got(e.Renew(t.Context(), e.Admin, bot.ID))).Attestations, aid.Attestations)

	handle = e.handle()
	register(strict, attested(bot, handle), "repeated") // which spends nothing
	e.Is("one handle for many", coretest.Race(8, func(i int) string {
		return coretest.Creation(far.Register(t.Context(), strict, attested(coretest.NewHolder(fmt.Sprint("racer-", i)), handle)))
	}), "map[Forbidden/invalid_attestation:7 created:1]")

	early, late := e.handle(), e.handle()
	e.wait(5*time.Minute - time.Second)
	record = register(e.Admin, attested(coretest.NewHolder("early"), early), "created")
	e.Is("attestations in the last second", len(parse(record).Attestations), 1)
	e.wait(time.Second)
	register(strict, attested(coretest.NewHolder("late"), late), "Forbidden/invalid_attestation")
}
