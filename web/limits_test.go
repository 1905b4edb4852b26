package web

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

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
