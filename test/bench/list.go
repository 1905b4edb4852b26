package main

import (
	"fmt"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/load"
)

// longList measures a list of 100,000 entries beside one of 10.
func (b *bench) longList() {
	const samples = 101
	long, short := b.listOf("long", 100_000, samples), b.listOf("short", 10, samples)
	times := inTurn(samples, long.revokeAndFetch, short.revokeAndFetch)
	b.report("One revocation and its delta, 100000 on the list", times[0], times[1], " ms", "from 10", reach{most: 1.5})
}

// listOf returns a registry with that many revoked agents, and with live ones as its sample.
func (b *bench) listOf(name string, revoked, live int, args ...string) *subject {
	s := b.newSubject(name, args...)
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
