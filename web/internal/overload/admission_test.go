package overload

import (
	"testing"
	"testing/synctest"
	"time"
)

// room counts the requests that a takes at once.
func room(a *Admission) (n int) {
	for a.Enter() {
		n++
	}
	for range n {
		a.Leave()
	}
	return n
}

func TestAdmissionFollowsTheProcessors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lags := make(chan time.Duration)
		a := &Admission{Lag: func() time.Duration { return <-lags }}
		for range maxWorking {
			a.Enter()
		}
		if a.adapting.Load() {
			t.Fatal("a replica that has refused nothing must keep its whole bound, however busy")
		}
		for range maxWorking {
			a.Leave()
		}
		for _, step := range []struct {
			what       string
			times      int
			lag        time.Duration
			wantedRoom int
		}{
			{"at first", 0, 0, 1024},
			{"full, with idle processors", 3, maxLag, 1024},
			{"full, with busy ones", 1, 4 * maxLag, 256},
			{"hopelessly busy", 3, time.Second, 16},
			{"recovering", 2, 0, 20},
		} {
			got := room(a)
			for range step.times { // each refusal starts the adapting anew, if it had ended
				lags <- step.lag
				synctest.Wait()
				got = room(a)
			}
			if got != step.wantedRoom {
				t.Errorf("%s: room for %d, want %d", step.what, got, step.wantedRoom)
			}
		}
		close(lags)
		synctest.Wait()
		if a.adapting.Load() || a.withheld.Load() != 0 {
			t.Errorf("with the load gone, it still withholds %d", a.withheld.Load())
		}
	})
}
