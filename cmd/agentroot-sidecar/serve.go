package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
)

// shutdownGrace is how long requests may take to finish. A stream may never do so.
const shutdownGrace = 5 * time.Second

// listen opens the TCP address that a flag gave.
func listen(flag, address string) (net.Listener, error) {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil || address == "" {
		return nil, cli.Usagef("%s must be an address and a port, such as 127.0.0.1:8080, and is %q", flag, address)
	}
	listener, err := net.ListenTCP("tcp", resolved)
	if err != nil {
		return nil, fmt.Errorf("%w: stop what is using that address, or choose another with %s", err, flag)
	}
	return listener, nil
}

// serve answers requests until ctx ends. It puts no time limit on a body, since either side may stream for hours.
func serve(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	var atWork sync.WaitGroup // Shutdown does not wait for a WebSocket, whose handler has taken the connection over
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			atWork.Add(1)
			defer atWork.Done()
			handler.ServeHTTP(w, r)
		}),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug), // any stranger can cause these
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil || !finishes(grace, &atWork) {
		log.Info("some requests outlasted the shutdown, and were cut off")
		return server.Close()
	}
	return nil
}

// finishes reports whether the work is done before ctx ends.
func finishes(ctx context.Context, work *sync.WaitGroup) bool {
	done := make(chan struct{})
	go func() {
		work.Wait()
		close(done)
	}()
	select {
	case <-done:
		return true
	case <-ctx.Done():
		return false
	}
}
