package web

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"
)

const shutdownGrace = 15 * time.Second

// Serve answers on listener until ctx ends, and then finishes the requests under way. certificate is nil for plain HTTP.
func (s *Server) Serve(ctx context.Context, listener net.Listener, certificate *Certificate) error {
	server := newHTTPServer(s, newConnections())
	server.ErrorLog = slog.NewLogLogger(s.config.Log.Handler(), slog.LevelDebug) // any stranger can cause these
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

func newHTTPServer(handler http.Handler, connections *connections) *http.Server {
	return &http.Server{
		Handler: connections.count(handler), ConnContext: connections.accept, ConnState: connections.track, MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 15 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		HTTP2: &http.HTTP2Config{
			// By default a client may make the server hold a megabyte for a frame, and another for a body that nothing reads.
			MaxConcurrentStreams: 100, MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerStream: maxBody,
			// A write deadline only queues a reset, which never leaves if the client has stopped reading its socket.
			WriteByteTimeout: streamPatience,
		},
	}
}
