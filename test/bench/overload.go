package main

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/test/load"
)

// overload offers a replica ten times the registrations that it sustains, and measures what it still does.
func (b *bench) overload() {
	const sample, lasts = 2000, 10 * time.Second
	ours := b.newSubject("overload")
	ours.Stop()
	// With every core the replica would starve the flood, which in life comes from other machines.
	ours.Launcher = []string{"env", fmt.Sprint("GOMAXPROCS=", max(1, runtime.NumCPU()/2))}
	ours.Start(b)
	ours.register(100, clients)
	requests := func(n int) [][]byte {
		made, err := load.CostlyRegistrations(n, ours.URL, ours.Admin)
		b.check(err)
		return made
	}
	sustainable := inTurn(rounds, func() float64 { return b.load(ours.URL, clients, http.StatusCreated, requests(sample)).PerSecond })[0]
	flood := requests(int(sustainable*lasts.Seconds()) + load.FloodConnections)

	waits := map[int][]float64{}
	var first, last time.Time
	var flooding errgroup.Group
	ctx, ended := context.WithCancel(context.Background())
	shedding := make(chan struct{})
	flooding.Go(func() error {
		defer ended()
		return load.Flood(ctx, ours.URL, 10*sustainable, lasts, flood, func(a load.Answer, waited time.Duration) {
			if last = time.Now(); first.IsZero() {
				first = last.Add(-waited)
			}
			if waits[a.Status] = append(waits[a.Status], load.Milliseconds(waited)); a.Status == http.StatusServiceUnavailable && len(waits[a.Status]) == 1 {
				close(shedding)
			}
		})
	})
	select {
	case <-shedding:
	case <-ctx.Done():
		b.Fatalf("nothing was refused: %v", flooding.Wait())
	}
	var revocations, fetches []float64
	timed := func(do func()) float64 {
		time.Sleep(lasts / 200)
		start := time.Now()
		do()
		return load.Milliseconds(time.Since(start))
	}
	for i := 0; ctx.Err() == nil && i < len(ours.sample); i++ {
		revocations = append(revocations, timed(func() { ours.revoke(ours.sample[i]) }))
		fetches = append(fetches, timed(func() { ours.call("GET", "/v1/jwks", "", nil) }))
	}
	b.check(flooding.Wait())
	accepted, refused, took := waits[http.StatusCreated], waits[http.StatusServiceUnavailable], last.Sub(first).Seconds()
	if len(waits) != 2 {
		b.Fatalf("the flood got answers other than 201 and 503")
	}
	ours.total += rounds*sample + len(accepted)
	ours.checkStored()

	b.report("Overload: requests answered", float64(len(accepted)+len(refused))/took, sustainable, "/s", "sustainable", reach{})
	b.report("  of them accepted", float64(len(accepted))/took, sustainable, "/s", "sustainable", reach{least: 0.5})
	b.report("  a refusal, p99", percentile(refused, 99), median(refused), " ms", "median", reach{})
	b.report("  a revocation, the slowest", percentile(revocations, 100), median(revocations), " ms", "median", reach{})
	b.report("  the JWKS, the slowest", percentile(fetches, 100), median(fetches), " ms", "median", reach{})
	b.report("  server memory, peak", float64(ours.PeakMemory(b)>>20), 300, " MB", "allowed", reach{most: 1})
}
