package web

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/labstack/echo/v4"
)

func callFrom(s *Server, peer string, forwardedFor ...string) *call {
	req := &http.Request{RemoteAddr: peer, Header: http.Header{"X-Forwarded-For": forwardedFor}}
	return &call{Context: echo.New().NewContext(req, httptest.NewRecorder()), server: s}
}

func TestClientAddress(t *testing.T) {
	s := &Server{config: Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}}
	for _, c := range [][]string{ // what limits count by, the peer, and the headers
		{"192.0.2.1", "192.0.2.1:1", "198.51.100.1"},
		{"10.0.0.1", "10.0.0.1:1"},
		{"192.0.2.1", "[::ffff:10.0.0.1]:1", "192.0.2.1:99"},
		{"192.0.2.1", "10.0.0.1:1", "198.51.100.1, 192.0.2.1, 10.0.0.2"},
		{"192.0.2.1", "10.0.0.1:1", "198.51.100.1", "192.0.2.1"},
		{"10.0.0.1", "10.0.0.1:1", "198.51.100.1, junk"},
		{"2001:db8:0:1::", "10.0.0.1:1", "2001:db8:0:1:a:b:c:d"},
	} {
		if got := callFrom(s, c[1], c[2:]...).network().String(); got != c[0] {
			t.Errorf("%q: got %s, want %s", c[1:], got, c[0])
		}
	}
}

func TestBucketsRefillAndStayBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBuckets[int](2, 2*time.Second)
		if first, second := b.take(0), b.take(0); first != nil || second != nil {
			t.Fatal("the burst was refused")
		}
		for i := 1; i < 2*maxBuckets+10; i++ {
			if b.take(i) != nil || (i%1000 == 0 && b.take(0) == nil) {
				t.Fatalf("at caller %d, a newcomer was refused or the first caller forgotten", i)
			}
		}
		if n := len(b.current) + len(b.former); n > 2*maxBuckets {
			t.Errorf("%d buckets are kept", n)
		}
		time.Sleep(time.Second)
		if b.take(0) != nil || b.take(0) == nil {
			t.Error("a second did not give one more request")
		}
	})
}

func TestStreamsAreCappedByAddress(t *testing.T) {
	s := &Server{limits: newLimits(1)}
	open := func(peer string) func() {
		release, _ := s.limits.openStream(callFrom(s, peer))
		return release
	}
	var release func()
	for range maxStreamsPerPeer {
		release = open("192.0.2.1:1")
	}
	if open("192.0.2.1:2") != nil || open("192.0.2.2:1") == nil {
		t.Fatal("the cap must hold for the one address alone")
	}
	if release(); open("192.0.2.1:2") == nil {
		t.Error("a closed stream left no room")
	}
}

type closingConn struct {
	net.Conn
	closed bool
}

func (c *closingConn) Close() error {
	c.closed = true
	return nil
}

func TestTheLongestIdleConnectionMakesRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connections := newConnections()
		connections.limit = 3
		begin, end := (*exchange).begin, (*exchange).end
		arrive := func(steps ...func(*exchange)) *closingConn {
			conn := &closingConn{}
			e := &exchange{all: connections, conn: connections.accept(t.Context(), conn).Value(connKey{}).(*connection)}
			for _, step := range steps {
				step(e)
			}
			synctest.Wait()
			return conn
		}
		busy, idle, silent := arrive(begin), arrive(begin, end), arrive()
		if arrive(begin).closed || busy.closed || !idle.closed || silent.closed {
			t.Fatal("the idle connection alone should have been closed")
		}
		if arrive(begin).closed || !silent.closed || !arrive().closed || busy.closed {
			t.Fatal("with every connection at work, the newcomer should have been closed")
		}
		if connections.track(busy, http.StateClosed); arrive().closed {
			t.Error("a closed connection left no room")
		}
	})
}
