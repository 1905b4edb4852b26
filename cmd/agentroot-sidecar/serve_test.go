package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/agentroot/agentroot/test/harness"
)

func TestAShutdownWaitsForAWebSocket(t *testing.T) {
	listener, err := listen("--listen", "127.0.0.1:0")
	harness.OK(t, err)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	upgrade := func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		stop()
		if err == nil {
			defer conn.Close()
			_, _ = io.Copy(io.Discard, conn)
		}
	}
	ended := make(chan error, 1)
	go func() { ended <- serve(ctx, listener, http.HandlerFunc(upgrade), slog.New(slog.DiscardHandler)) }()
	conn, err := net.Dial("tcp", listener.Addr().String())
	harness.OK(t, err)
	fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	<-ctx.Done()
	select {
	case err := <-ended:
		t.Fatalf("it ended with the connection open: %v", err)
	case <-time.After(100 * time.Millisecond):
	}
	conn.Close()
	harness.OK(t, <-ended)
}
