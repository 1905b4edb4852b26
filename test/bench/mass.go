package main

import (
	"fmt"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/load"
)

// massRevocation measures the day when a leaked credential has every agent revoked, beside a tenth as many.
func (b *bench) massRevocation() {
	const together = 20
	large, small := b.newSubject("leak"), b.newSubject("drip")
	small.fill(b.scale / 10)
	large.fill(b.scale * 9 / 10)
	registrations := large.register(b.scale/10, clients).PerSecond
	less, more := small.revokeAll(), large.revokeAll()
	at := fmt.Sprint("of ", small.total)
	b.report(fmt.Sprintf("Revoking %d agents at once", large.total), float64(large.total)/more, registrations, "/s", "registrations", reach{least: 3})
	b.report("  its time", more, less, " s", at, reach{most: 12})

	var peak int
	start := func(s *subject) func() float64 {
		return func() float64 {
			began := time.Now()
			g := s.guard()
			took := time.Since(began).Seconds()
			peak = max(peak, g.PeakMemory(b))
			g.Stop()
			return took
		}
	}
	times := inTurn(rounds, start(large), start(small))
	b.report("A guard's start on that list", times[0], times[1], " s", at, reach{most: 12})
	b.report("  its memory, peak", float64(peak>>20), 200, " MB", "allowed", reach{most: 1})

	// The list changes first, so that the server builds it while they wait.
	large.register(1, 1)
	large.revoke(large.sample[len(large.sample)-1])
	began := time.Now()
	var guards []guard
	for range together {
		guards = append(guards, large.startGuard())
	}
	for _, g := range guards {
		g.await(b)
	}
	b.report(fmt.Sprintf("%d guards starting together", together), load.Milliseconds(time.Since(began))/1000, times[0], " s", "one", reach{})
	b.report("Server memory through all that, peak", float64(large.PeakMemory(b)>>20), 400, " MB", "allowed", reach{most: 1})
}

// revokeAll returns the seconds that it takes to revoke what the admin has registered.
func (s *subject) revokeAll() float64 {
	s.analyze()
	s.b.exec(s.database, "CHECKPOINT") // or one that the fill has made due would fall in this time or not, by chance
	var revoked api.Revoked
	start := time.Now()
	s.call("POST", "/v1/revoke", `{"type":"agents","registered_by":"admin"}`, &revoked)
	took := time.Since(start).Seconds()
	s.label()
	if listed := s.b.count(s.database, `SELECT count(*) FROM revocations WHERE listed`); revoked.Count != int64(s.total) || listed != s.total {
		s.b.Fatalf("of %d agents, %d are said to be revoked, and %d are listed", s.total, revoked.Count, listed)
	}
	return took
}
