package web

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"time"

	"github.com/agentroot/agentroot/web/internal/overload"
)

const shutdownGrace = 15 * time.Second

// Serve answers on listener until ctx ends, and then finishes the requests under way. certificate is nil for plain HTTP.
func (s *Server) Serve(ctx context.Context, listener net.Listener, certificate *Certificate) error {
	server := overload.NewConnections().Server(s, maxBody, streamPatience)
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
