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

	"github.com/agentroot/agentroot/web/internal/overload"
)

// room fills a, and counts the requests that it took.
func room(a *overload.Admission) (n int) {
	a.Lag = func() time.Duration { return 0 }
	for a.Enter() {
		n++
	}
	return n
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
		if synctest.Wait(); !c.Response().Committed || room(s.limits.working[ordinary]) != room(&overload.Admission{}) {
			t.Error("a request that waits for its reader still counts as at work")
		}
	})
}

func TestAFloodLeavesRoomForGateways(t *testing.T) {
	s := &Server{limits: newLimits(0)}
	for s.limits.working[ordinary].Enter() {
	}
	for class, want := range map[class]error{ordinary: errOverloaded, gateway: nil, polling: nil, vital: nil} {
		c := callFrom(s, "192.0.2.1:1")
		c.Request().URL = &url.URL{Path: "/"}
		if err := s.run(c, &route{class: class, handle: func(*call) error { return nil }}); !errors.Is(err, want) {
			t.Errorf("class %d: got %v, want %v", class, err, want)
		}
	}
}
