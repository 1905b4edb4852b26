package verifier

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }

// pair is two real replicas: changes go to one, and verifiers follow the other.
type pair struct {
	*testing.T
	admin     *client.Client
	other     string
	verifiers []*Verifier // by the stream, and by polls
}

func newPair(t *testing.T) *pair {
	first := registrytest.New(t)
	p := &pair{T: t, admin: must(client.New(first.URL, client.WithCredential(first.Admin)))}
	p.other = first.Sibling(t, func(o *registrytest.Options) { o.Web.PrivateReads = true }).URL
	reader := must(p.admin.CreateCredential(t.Context(), api.Grant{Name: "proxy", Role: api.RoleReader})).Secret
	opts := []Option{quiet, WithReuse(), WithCredential(reader)}
	for _, mode := range [][]Option{nil, {WithPollingOnly(), WithPollInterval(40 * time.Millisecond)}} {
		v, err := New(t.Context(), p.other, audience, slices.Concat(opts, mode)...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { v.Close() })
		p.verifiers = append(p.verifiers, v)
	}
	return p
}

type holder struct {
	*aip.Token
	compact string
	aid     []byte
}

// enrol registers an agent, and shows that its token passes.
func (p *pair) enrol(id string) holder {
	p.Helper()
	key := must(jose.Generate(aip.Ed25519))
	agent := must(p.admin.Register(p.Context(), api.Registration{AgentID: id}, key))
	compact := must(p.admin.As(id, key).Token(p.Context(), client.TokenRequest{Audience: audience})).AccessToken
	h := holder{compact: compact, aid: agent.AID}
	for _, v := range p.verifiers {
		var err error
		if h.Token, err = v.VerifyToken(p.Context(), compact); err != nil {
			p.Fatalf("%s: %v", id, err)
		}
	}
	return h
}

func (p *pair) eventually(check func(*Verifier) error) {
	p.Helper()
	for i, v := range p.verifiers {
		for deadline := time.Now().Add(25 * time.Second); ; time.Sleep(2 * time.Millisecond) {
			if err := check(v); err == nil {
				break
			} else if time.Now().After(deadline) {
				p.Fatalf("verifier %d: %v", i, err)
			}
		}
	}
}

// caughtUp waits until the verifiers hold the first replica's version.
func (p *pair) caughtUp() {
	p.Helper()
	want := must(p.admin.Stats(p.Context())).ListVersion
	p.eventually(func(v *Verifier) error {
		if v.Version() != want {
			return fmt.Errorf("holds version %d, want %d", v.Version(), want)
		}
		return nil
	})
}

func (p *pair) expect(h holder, ofToken, ofAID error) {
	p.Helper()
	p.caughtUp()
	for _, v := range p.verifiers {
		_, err := v.VerifyToken(p.Context(), h.compact)
		wantError(p.T, h.AgentID+"'s token", err, ofToken)
		_, err = v.VerifyAID(p.Context(), h.aid)
		wantError(p.T, h.AgentID+"'s AID", err, ofAID)
	}
}

func TestRevocationReachesAnotherReplica(t *testing.T) {
	t.Parallel()
	p, ctx := newPair(t), t.Context()
	bystander := p.enrol("bystander")
	for _, c := range []struct {
		kind           string
		target         func(holder) string
		ofToken, ofAID error
	}{
		{api.RevokeToken, func(h holder) string { return h.Nonce }, aip.TokenRevoked, nil},
		{api.RevokeSession, func(h holder) string { return h.SessionID }, aip.SessionRevoked, nil},
		{api.RevokeAgent, func(h holder) string { return h.AgentID }, aip.AgentRevoked, aip.AgentRevoked},
		{api.RevokeAgentKey, func(h holder) string { return h.AgentKey }, aip.KeyRevoked, aip.KeyRevoked},
	} {
		h := p.enrol("by-" + c.kind)
		must(p.admin.Revoke(ctx, api.Revoke{Type: c.kind, Target: c.target(h)}))
		p.expect(h, c.ofToken, c.ofAID)
	}

	h := p.enrol("Ann")
	must(p.admin.SuspendAgent(ctx, "ann", "test"))
	p.expect(h, aip.AgentRevoked, aip.AgentRevoked)
	must(p.admin.ReinstateAgent(ctx, "ann", "test"))
	p.expect(h, nil, nil)
	must(p.admin.CorrectAgent(ctx, "ann", api.Correction{Name: new("Ann")}))
	p.expect(h, aip.AIDSuperseded, aip.AIDSuperseded)
	p.expect(bystander, nil, nil)
}

func TestSigningKeyRevocationReachesAnotherReplica(t *testing.T) {
	t.Parallel()
	for _, fresh := range []bool{false, true} {
		t.Run(fmt.Sprint("fresh=", fresh), func(t *testing.T) {
			t.Parallel()
			p, ctx := newPair(t), t.Context()
			h := p.enrol("ann")
			must(p.admin.RevokeKey(ctx, api.RevokeKey{Kid: must(aip.ParseAID(h.aid)).RegistryKeyID, Reason: "test", Fresh: fresh}))
			p.expect(h, nil, aip.KeyRevoked)
			must(p.admin.RevokeKey(ctx, api.RevokeKey{Kid: jwtKeyID(h.compact), Reason: "test", Fresh: fresh}))
			p.expect(h, aip.KeyRevoked, aip.KeyRevoked)
			p.expect(p.enrol("bob"), nil, nil)
		})
	}
}

func TestRotationRefusesNobody(t *testing.T) {
	t.Parallel()
	p, ctx := newPair(t), t.Context()
	before := p.enrol("ann")
	for _, purpose := range []aip.Purpose{aip.PurposeRoot, aip.PurposeToken} {
		must(p.admin.RotateKey(ctx, api.RotateKey{Purpose: purpose}))
	}
	p.expect(p.enrol("bob"), nil, nil)
	p.expect(before, nil, nil)
}

// Each full list that the registry ever served, plus its deltas, equals the current one. So does a verifier's.
func TestRegistryDeltasAddUp(t *testing.T) {
	t.Parallel()
	p, ctx, random := newPair(t), t.Context(), rand.New(rand.NewPCG(1, 0))
	other := must(client.New(p.other, client.WithCredential(p.verifiers[0].credential)))
	read := func(document []byte, err error) *aip.List {
		return must(aip.Trust{Keys: p.verifiers[0].held.Load().Keys}.VerifyList(must(document, err), time.Now()))
	}
	var holders []holder
	for i := range 4 {
		holders = append(holders, p.enrol("Agent-"+strconv.Itoa(i)))
	}
	past := []*aip.List{read(other.Revocations(ctx))}
	for step := range 30 {
		var err error
		switch h, n := holders[random.IntN(len(holders))], random.IntN(20); {
		case n < 7:
			_, err = p.admin.SuspendAgent(ctx, h.AgentID, "test")
		case n < 14:
			_, err = p.admin.ReinstateAgent(ctx, h.AgentID, "test")
		case n < 16:
			_, err = p.admin.CorrectAgent(ctx, h.AgentID, api.Correction{Name: new(strconv.Itoa(step))})
		default:
			revoke := []api.Revoke{{Type: api.RevokeToken, Target: h.Nonce}, {Type: api.RevokeSession, Target: h.SessionID},
				{Type: api.RevokeAgent, Target: h.AgentID}, {Type: api.RevokeAgentKey, Target: h.AgentKey}}[n-16]
			_, err = p.admin.Revoke(ctx, revoke)
		}
		if problem, ok := errors.AsType[*api.Problem](err); err != nil && (!ok || problem.Status != 409) {
			t.Fatal(err)
		}
		p.caughtUp()
		current, want := read(p.admin.Revocations(ctx)), &aip.Revocations{}
		want.Apply(current)
		for i, v := range p.verifiers {
			if got := v.held.Load().Revocations.All(); !slices.Equal(got, want.All()) {
				t.Fatalf("step %d: verifier %d holds %v, want %v", step, i, got, want.All())
			}
		}
		if current.Version > past[len(past)-1].Version {
			past = append(past, current)
		}
		for _, full := range past {
			changes, got := read(other.RevocationsSince(ctx, full.Version)), &aip.Revocations{}
			got.Apply(full)
			if got.Apply(changes); !changes.AppliesTo(full.Version) || !slices.Equal(got.All(), want.All()) {
				t.Fatalf("step %d: version %d and its delta give %v, want %v", step, full.Version, got.All(), want.All())
			}
		}
	}
	if len(past) < 10 {
		t.Errorf("only %d versions were made", len(past))
	}
}
