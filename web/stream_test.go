package web_test

import (
	"bufio"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/web"
)

// pipedResponse has no buffer and no deadline: a write lasts until the test reads it.
type pipedResponse struct {
	http.ResponseWriter
	pipe *io.PipeWriter
}

func (p pipedResponse) Write(b []byte) (int, error)    { return p.pipe.Write(b) }
func (pipedResponse) Flush()                           {}
func (pipedResponse) SetWriteDeadline(time.Time) error { return nil }

func TestAStalledStreamHoldsUpNoOtherAndQueuesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	server := web.New(s.Registry, s.Options.Web)
	open := func() *bufio.Reader {
		events, pipe := io.Pipe()
		limit := time.AfterFunc(time.Minute, func() { _ = events.Close() })
		t.Cleanup(func() { limit.Reset(0) })
		go server.ServeHTTP(pipedResponse{httptest.NewRecorder(), pipe}, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/revocations/stream", nil))
		return bufio.NewReader(events)
	}
	next := func(events *bufio.Reader) *aip.List {
		for {
			line, err := events.ReadString('\n')
			s.ok(err)
			if document, ok := strings.CutPrefix(line, "data: "); ok {
				return s.verified([]byte(document))
			}
		}
	}
	stalled, reading := open(), open()
	_, err := stalled.Peek(1) // its first event is under way
	s.ok(err)

	const revocations = 20
	var version int64
	for i := range revocations {
		version = s.revoke(api.RevokeToken, nonce(i)).Version
		for held := int64(-1); held < version; {
			held = next(reading).Version
		}
	}
	s.is("entries in the event that was under way", len(next(stalled).Tokens), 0)
	caughtUp := next(stalled)
	s.is("the next event's version", caughtUp.Version, version)
	s.is("its entries", len(caughtUp.Tokens), revocations)
}
