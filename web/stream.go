package web

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

const (
	// heartbeat is well within the minute after which nginx drops a silent upstream.
	heartbeat = 10 * time.Second
	// A reader that cannot take streamChunk bytes within streamPatience is dropped.
	streamPatience = 10 * time.Second
	streamChunk    = 256 << 10
)

// stream sends deltas as server-sent events. Nothing is queued for a reader: each asks for the
// changes since its own version when it is ready, so a slow one costs the others nothing.
func (s *Server) stream(c *call) error {
	held, err := since("Last-Event-ID or since", cmp.Or(c.Request().Header.Get("Last-Event-ID"), c.QueryParam("since")))
	if err != nil {
		return err
	}
	release, err := s.limits.openStream(c)
	if err != nil {
		return err
	}
	defer release()
	s.metrics.streams.Inc()
	defer s.metrics.streams.Dec()
	out := eventWriter{c.Response(), http.NewResponseController(c.Response().Writer)}
	_ = out.control.SetReadDeadline(time.Time{}) // or the server's read timeout would end the request
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	for {
		// A failure ends the stream, so the client tries another replica rather than wait on this one.
		_, changed, err := s.registry.ListTag(c.ctx())
		if err != nil {
			return err
		}
		document, err := s.registry.PackedRevocationList(c.ctx(), held)
		if err != nil {
			return err
		}
		if !c.Response().Committed {
			c.header().Set("Content-Type", "text/event-stream")
			c.header().Set("X-Accel-Buffering", "no")
			if c.Response().WriteHeader(http.StatusOK); c.Request().Method == http.MethodHead {
				return nil
			}
		}
		if err := out.event(document); err != nil {
			return err
		}
		// A replica that is behind the client sends from its own version once it moves, which does no harm.
		if held = document.Version; !s.awaitChange(c, out, changed, ticker.C) {
			return nil
		}
	}
}

func (s *Server) awaitChange(c *call, out eventWriter, changed <-chan struct{}, beat <-chan time.Time) bool {
	for {
		select {
		case <-changed:
			return s.mayStillRead(c)
		case <-beat:
			// Cut off, this replica hears of no revocation. Heartbeats would hide that from the client.
			if s.registry.Health().Status == api.Unhealthy || !s.mayStillRead(c) || out.end(": \n\n") != nil {
				return false
			}
		case <-c.ctx().Done():
			return false
		case <-s.draining:
			return false
		}
	}
}

// mayStillRead checks a stream's credential again, since the stream may outlast it.
func (s *Server) mayStillRead(c *call) bool {
	return s.authorize(c, &route{access: open, class: polling}) == nil
}

type eventWriter struct {
	w       io.Writer
	control *http.ResponseController
}

func (e eventWriter) event(document *registry.Document) error {
	if _, err := fmt.Fprintf(e, "id: %d\ndata: ", document.Version); err != nil {
		return err
	}
	if _, err := document.WriteTo(e); err != nil {
		return err
	}
	return e.end("\n\n")
}

// Write gives the reader its time anew for each chunk.
func (e eventWriter) Write(part []byte) (int, error) {
	for chunk := range slices.Chunk(part, streamChunk) {
		_ = e.control.SetWriteDeadline(time.Now().Add(streamPatience))
		if _, err := e.w.Write(chunk); err != nil {
			return 0, err
		}
	}
	return len(part), nil
}

// end writes the last of an event, and sends it.
func (e eventWriter) end(text string) error {
	if _, err := io.WriteString(e, text); err != nil {
		return err
	}
	if err := e.control.Flush(); err != nil {
		return err
	}
	return e.control.SetWriteDeadline(time.Time{}) // over HTTP/2, a deadline also ends an idle stream
}
