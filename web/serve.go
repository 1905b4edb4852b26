package web

import (
	"container/list"
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"
)

const (
	maxConnections = 16384
	shutdownGrace  = 15 * time.Second
)

// Serve answers on listener until ctx ends, and then finishes the requests under way. certificate is nil for plain HTTP.
func (s *Server) Serve(ctx context.Context, listener net.Listener, certificate *Certificate) error {
	connections := newConnections()
	server := &http.Server{
		Handler: connections.awaitBodies(s), ConnState: connections.track, MaxHeaderBytes: 64 << 10,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 15 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(s.config.Log.Handler(), slog.LevelDebug), // any stranger can cause these
	}
	failed := make(chan error, 1)
	go func() {
		if certificate == nil {
			failed <- server.Serve(listener)
			return
		}
		server.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: certificate.get}
		failed <- server.ServeTLS(listener, "", "")
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	s.Drain()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if err := server.Shutdown(grace); err != nil {
		s.config.Log.Warn("some requests outlasted the shutdown, and were cut off")
		return server.Close()
	}
	return nil
}

// connections bounds the open connections. At the bound, the one that has waited longest
// without a whole request makes room, so that idle and slow clients cannot keep others out.
type connections struct {
	limit int

	mu      sync.Mutex
	open    map[net.Conn]*list.Element // nil while a request is being answered
	waiting list.List
}

func newConnections() *connections {
	limit := uint64(maxConnections)
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		limit = min(limit, files.Cur*3/4) // the rest are for the database and the HSM
	}
	return &connections{limit: int(limit), open: map[net.Conn]*list.Element{}}
}

func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	place, known := c.open[conn]
	if place != nil {
		c.waiting.Remove(place)
	}
	switch {
	case state == http.StateClosed || state == http.StateHijacked:
		delete(c.open, conn)
	case !known && state != http.StateNew: // it was made to leave
	case state == http.StateActive:
		c.open[conn] = nil
	default:
		c.open[conn] = c.waiting.PushBack(conn)
	}
	if state == http.StateNew && len(c.open) > c.limit {
		oldest := c.waiting.Remove(c.waiting.Front()).(net.Conn)
		delete(c.open, oldest)
		go oldest.Close() // TLS may wait on the peer to say goodbye
	}
}

type connKey struct{}

// awaitBodies keeps a connection among the waiting until its request's body has come. net/http calls it active from the headers on.
func (c *connections) awaitBodies(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.ContentLength != 0 {
			conn := req.Context().Value(connKey{}).(net.Conn)
			c.track(conn, http.StateIdle)
			req = new(*req) // net/http looks at the body of its own copy
			req.Body = &awaitedBody{req.Body, c, conn}
		}
		next.ServeHTTP(w, req)
	})
}

type awaitedBody struct {
	io.ReadCloser
	connections *connections
	conn        net.Conn
}

func (b *awaitedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		b.connections.track(b.conn, http.StateActive)
	}
	return n, err
}
