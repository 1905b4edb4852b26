package guard_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sidecar/guard"
)

// A service that does not read a body takes it for a request, unless the connection ends or no request can start so.
func (s *site) testUnreadBodies(t *testing.T) {
	const request = "GET /admin HTTP/1.1\r\nX-Agent-Id: forged\r\n\r\n"
	p := s.guard(t, guard.Config{Reuse: true}, report)
	token := p.bearer(t, s.agent(t, "read"))
	for _, c := range []struct{ method, kind, body, connection string }{
		{"GET", "application/json", "{}", "close"},
		{"POST", "text/plain", request, "close"},
		{"POST", "application/json", request, "close"},
		{"POST", "application/json", "\r\n" + request, "close"},
		{"POST", "application/json", toolCall("search"), ""},
		{"POST", "application/json", "", ""},
	} {
		got := p.call(t, c.method+" /", c.body, auth, token, "Content-Type", c.kind).want(t, http.StatusOK, "")
		if got.Header.Get("Connection") != c.connection || got.Body != c.body {
			t.Errorf("%+v arrived as %+v", c, got.seen)
		}
	}
}

func (s *site) testHeldBodies(t *testing.T) {
	const atOnce = 16
	p := s.guard(t, guard.Config{Reuse: true, PEAC: true, Policy: policyOf(t, "- {tool: search}\n- {}")},
		func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/stay" {
				report(w, r)
				return
			}
			_, _ = io.Copy(io.Discard, r.Body)
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		})
	greedy, other := s.agent(t, "read"), p.bearer(t, s.agent(t, "read"))
	large := toolCall("search") + strings.Repeat(" ", 1<<10-len(toolCall("search")))
	request := func(path, body string, headers ...string) *http.Request {
		return p.request(t, "POST "+path, strings.NewReader(body), append(headers, "Content-Type", "application/json")...)
	}
	for transport, headers := range map[http.RoundTripper][]string{
		http.DefaultTransport: {auth, p.bearer(t, greedy)}, greedy.PEACTransport(nil, client.PEACOptions{}): nil,
	} {
		var open []io.Closer
		for range atOnce {
			open = append(open, must(transport.RoundTrip(request("/stay", large, headers...))).Body)
		}
		send(transport, request("/", large, headers...)).want(t, http.StatusServiceUnavailable, "unavailable")
		send(transport, request("/", "{}", headers...)).want(t, http.StatusOK, "")
		send(http.DefaultTransport, request("/", large, auth, other)).want(t, http.StatusOK, "")
		for _, body := range open {
			body.Close()
		}
		p.awaitMetric(t, "open_requests 0")
		send(transport, request("/", large, headers...)).want(t, http.StatusOK, "")
	}
}
