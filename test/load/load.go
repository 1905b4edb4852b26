package load

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Prepare makes n values on every core.
func Prepare[T any](n int, make1 func(i int) (T, error)) ([]T, error) {
	values, workers := make([]T, n), runtime.NumCPU()
	var group errgroup.Group
	for w := range workers {
		group.Go(func() (err error) {
			for i := w; i < n && err == nil; i += workers {
				values[i], err = make1(i)
			}
			return err
		})
	}
	return values, group.Wait()
}

// Result is how fast a server answered.
type Result struct {
	PerSecond float64
	Latencies []float64 // in milliseconds
}

// Milliseconds is the unit of latencies.
func Milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// Send sends every request once, from clients that each wait for their answer, and fails on any status but the wanted one.
func Send(url string, clients, status int, requests [][]byte) (Result, error) {
	conns, err := dial(url, clients)
	defer closeAll(conns)
	if err != nil {
		return Result{}, err
	}
	runtime.GC() // of the requests' making
	var next atomic.Int64
	var group errgroup.Group
	latencies, start := make([]float64, len(requests)), time.Now()
	for _, c := range conns {
		group.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(requests)); i = next.Add(1) - 1 {
				sent := time.Now()
				if a, err := c.do(requests[i]); err != nil {
					return err
				} else if a.Status != status {
					return fmt.Errorf("%.40q got status %d, not %d: %.700s", requests[i], a.Status, status, a.Body)
				}
				latencies[i] = Milliseconds(time.Since(sent))
			}
			return nil
		})
	}
	err = group.Wait()
	return Result{float64(len(requests)) / time.Since(start).Seconds(), latencies}, err
}
