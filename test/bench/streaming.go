package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/load"
)

// streaming measures from a revocation's acknowledgement on one replica to the refusal of
// the agent's token by each of 1,000 real verifiers that stream from another.
func (b *bench) streaming() {
	const verifiers, revocations = 1000, 20
	ours := b.newSubject("stream")
	other := ours.Replica(b)
	ours.register(revocations+1, 1)

	type refusal struct {
		at  time.Time
		err error
	}
	ctx, refusals := context.Background(), make(chan refusal, verifiers)
	var token atomic.Pointer[string]
	for range verifiers {
		changed := make(chan struct{}, 1)
		v, err := verifier.New(ctx, other.URL, audience, verifier.WithReuse(), verifier.WithObserver(func(list *aip.List) {
			if len(list.Agents) > 0 {
				changed <- struct{}{}
			}
		}))
		b.check(err)
		b.Cleanup(func() { _ = v.Close() })
		go func() {
			for range changed {
				_, err := v.VerifyToken(ctx, *token.Load())
				refusals <- refusal{time.Now(), err}
			}
		}()
	}
	var delays []float64
	for i, a := range ours.sample {
		issued, err := ours.token(a)
		b.check(err)
		token.Store(&issued)
		ours.revoke(a)
		acknowledged, timeout := time.Now(), time.After(time.Minute)
		for range verifiers {
			select {
			case r := <-refusals:
				if !errors.Is(r.err, aip.AgentRevoked) {
					b.Fatalf("a verifier's answer was %v", r.err)
				}
				if i > 0 { // the first waits for the last streams to open
					delays = append(delays, load.Milliseconds(max(0, r.at.Sub(acknowledged))))
				}
			case <-timeout:
				b.Fatalf("a verifier never heard of the revocation")
			}
		}
	}
	b.report(fmt.Sprintf("Revocation to refusal by %d verifiers, p99", verifiers), percentile(delays, 99), 30_000, " ms", "AIP's polling", reach{most: 0.01})
}
