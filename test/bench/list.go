package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/load"
)

// longList measures a list of 100,000 entries beside one of 10, and a verifier that holds the long one.
func (b *bench) longList() {
	const samples = 101
	long, short := b.listOf("long", 100_000, samples), b.listOf("short", 10, samples)
	b.verifying(long)
	times := inTurn(samples, long.revokeAndFetch, short.revokeAndFetch)
	b.report("One revocation and its delta, 100000 on the list", times[0], times[1], " ms", "from 10", reach{most: 1.5})
}

// listOf returns a registry with that many revoked agents, and with live ones as its sample.
func (b *bench) listOf(name string, revoked, live int) *subject {
	s := b.newSubject(name)
	s.fill(revoked)
	s.call("POST", "/v1/revoke", `{"type":"agents","prefix":"agent-"}`, nil)
	s.sample = nil
	s.register(live, 1)
	var stats api.Stats
	if s.call("GET", "/v1/stats", "", &stats); stats.Revocations != revoked {
		b.Fatalf("the list has %d entries, not %d", stats.Revocations, revoked)
	}
	return s
}

func (s *subject) revokeAndFetch() float64 {
	a, start := s.sample[0], time.Now()
	s.sample = s.sample[1:]
	var delta aip.List
	s.call("GET", fmt.Sprintf("%s?since=%d", listPath, s.revoke(a).Version-1), "", &delta)
	took := time.Since(start)
	if len(delta.Agents) != 1 || delta.Agents[0].AgentID != a.id {
		s.b.Fatalf("the delta does not hold just the revocation")
	}
	return load.Milliseconds(took)
}

// verifying uses the verifier's defaults, so each token is new and has its nonce recorded.
func (b *bench) verifying(s *subject) {
	const batch, batches = 1000, 3 * rounds
	ctx := context.Background()
	v, err := verifier.New(ctx, s.URL, audience)
	b.check(err)
	defer v.Close()
	tokens := prepare(b, batch*batches, func(i int) (string, error) { return s.token(s.sample[i%len(s.sample)]) })

	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	b.check(err)
	message := []byte(tokens[0])
	digest := sha256.Sum256(message)
	signature, err := ecdsa.SignASN1(rand.Reader, key, digest[:])
	b.check(err)

	microseconds := func(verify func()) func() float64 {
		return func() float64 {
			start := time.Now()
			for range batch {
				verify()
			}
			return 1000 * load.Milliseconds(time.Since(start)) / batch
		}
	}
	times := inTurn(batches, microseconds(func() {
		_, err := v.VerifyToken(ctx, tokens[0])
		b.check(err)
		tokens = tokens[1:]
	}), microseconds(func() {
		if digest := sha256.Sum256(message); !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			b.Fatalf("the bare verification failed")
		}
	}))
	b.report("sdk/verifier, 100000 revocations loaded", times[0], times[1], " µs", "bare ES256", reach{most: 1.5})
}
