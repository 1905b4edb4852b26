package web

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/labstack/echo/v4"
)

// room counts the requests that a takes at once.
func room(a *admission) (n int) {
	for a.enter() {
		n++
	}
	for range n {
		a.leave()
	}
	return n
}

func TestAdmissionFollowsTheProcessors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lags := make(chan time.Duration)
		a := &admission{lag: func() time.Duration { return <-lags }}
		for range maxWorking {
			a.enter()
		}
		if a.adapting.Load() {
			t.Fatal("a replica that has refused nothing must keep its whole bound, however busy")
		}
		for range maxWorking {
			a.leave()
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
		if synctest.Wait(); a.adapting.Load() || a.withheld.Load() != 0 {
			t.Errorf("with the load gone, it still withholds %d", a.withheld.Load())
		}
	})
}

// stalledReader is a client that never reads its response.
type stalledReader struct {
	*httptest.ResponseRecorder
	gone <-chan struct{}
}

func (r stalledReader) Write([]byte) (int, error) {
	<-r.gone
	return 0, net.ErrClosed
}

func TestSlowReadersHoldNoRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{limits: newLimits(0)}
		c := &call{server: s, Context: echo.New().NewContext(httptest.NewRequest(http.MethodGet, "/", nil), stalledReader{httptest.NewRecorder(), t.Context().Done()})}
		go func() {
			_ = s.run(c, &route{class: ordinary, handle: func(c *call) error { return c.reply(http.StatusOK, "unread") }})
		}()
		if synctest.Wait(); !c.Response().Committed || s.limits.working[ordinary].working.Load() != 0 {
			t.Error("a request that waits for its reader still counts as at work")
		}
	})
}

func TestAFloodLeavesRoomForGateways(t *testing.T) {
	s := &Server{limits: newLimits(0)}
	for s.limits.working[ordinary].enter() {
	}
	for class, want := range map[class]error{ordinary: errOverloaded, gateway: nil, polling: nil, vital: nil} {
		c := callFrom(s, "192.0.2.1:1")
		c.Request().URL = &url.URL{Path: "/"}
		if err := s.run(c, &route{class: class, handle: func(*call) error { return nil }}); !errors.Is(err, want) {
			t.Errorf("class %d: got %v, want %v", class, err, want)
		}
	}
}
