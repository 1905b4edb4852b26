package overload

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/agentroot/agentroot/test/harness"
)

const testBound = 8

// A crowd is a server with little room, and its clients.
type crowd struct {
	t           *testing.T
	server      *httptest.Server
	connections *Connections
	finish      chan struct{} // ends the requests to /work
}

func newCrowd(t *testing.T) *crowd {
	c := &crowd{t: t, connections: NewConnections(), finish: make(chan struct{})}
	c.connections.limit = testBound
	routes := http.NewServeMux()
	routes.HandleFunc("/read", func(_ http.ResponseWriter, req *http.Request) { _, _ = io.Copy(io.Discard, req.Body) })
	routes.HandleFunc("/short", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 100)) })
	routes.HandleFunc("/endless", func(w http.ResponseWriter, _ *http.Request) {
		for chunk, err := make([]byte, writeChunk), error(nil); err == nil; {
			_, err = w.Write(chunk)
		}
	})
	routes.HandleFunc("/work", func(w http.ResponseWriter, req *http.Request) {
		_ = http.NewResponseController(w).Flush()
		select {
		case <-c.finish:
		case <-req.Context().Done():
		}
	})
	c.server = httptest.NewUnstartedServer(nil)
	c.server.Config = c.connections.Server(routes, 64<<10, 10*time.Second)
	c.server.EnableHTTP2 = true
	c.server.Config.ReadTimeout = 0 // only the bound may end a request
	c.server.Config.ReadHeaderTimeout = 0
	c.server.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	c.server.StartTLS()
	t.Cleanup(c.server.Close)
	return c
}

// dial makes one connection. Over HTTP/2, it takes one byte of each response until that is read.
func (c *crowd) dial(http2 bool) *http.ClientConn {
	c.t.Helper()
	transport := &http.Transport{Protocols: new(http.Protocols), HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 1},
		TLSClientConfig: &tls.Config{RootCAs: c.server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetHTTP2(http2)
	conn, err := transport.NewClientConn(c.t.Context(), "https", c.server.Listener.Addr().String())
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (c *crowd) send(conn *http.ClientConn, path string, body io.Reader) (*http.Response, error) {
	req, _ := http.NewRequestWithContext(c.t.Context(), http.MethodPost, c.server.URL+path, body)
	return conn.RoundTrip(req)
}

// start leaves the response unread.
func (c *crowd) start(conn *http.ClientConn, path string) io.Reader {
	c.t.Helper()
	res, err := c.send(conn, path, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	return res.Body
}

func (c *crowd) slowBody(conn *http.ClientConn) {
	body, sender := io.Pipe()
	c.t.Cleanup(func() { _ = sender.Close() })
	go func() { _, _ = c.send(conn, "/read", body) }()
}

func (c *crowd) await(load, waiting int) {
	c.t.Helper()
	harness.Eventually(c.t, fmt.Sprintf("a load of %d, with %d waiting", load, waiting), func() error {
		c.connections.mu.Lock()
		defer c.connections.mu.Unlock()
		if c.connections.load != load || c.connections.waiting.Len() != waiting {
			return fmt.Errorf("it is %d, with %d", c.connections.load, c.connections.waiting.Len())
		}
		return nil
	})
}

func (c *crowd) awaitClosed(conn *http.ClientConn) {
	c.t.Helper()
	harness.Eventually(c.t, "the connection to be closed", func() error {
		if conn.Err() == nil {
			return fmt.Errorf("it has %d requests", conn.InFlight())
		}
		return nil
	})
}

func TestSlowHTTP2RequestsCountTowardsTheBound(t *testing.T) {
	t.Parallel()
	for name, stall := range map[string]func(*crowd, *http.ClientConn){
		"slow bodies":            (*crowd).slowBody,
		"unread short responses": func(c *crowd, conn *http.ClientConn) { c.start(conn, "/short") },
		"unread long responses":  func(c *crowd, conn *http.ClientConn) { c.start(conn, "/endless") },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCrowd(t)
			slow := c.dial(true)
			c.start(slow, "/work") // a request at work must not shelter the others
			for range testBound - 1 {
				stall(c, slow)
			}
			c.await(testBound, testBound-1)
			newcomer := c.dial(true)
			c.start(newcomer, "/read")
			c.awaitClosed(slow)
			c.await(1, 1)
			_ = newcomer.Close()
			c.await(0, 0)
		})
	}
}

func TestOneHTTP2ConnectionCannotPassTheBound(t *testing.T) {
	t.Parallel()
	c := newCrowd(t)
	slow := c.dial(true)
	for range testBound + 1 {
		c.slowBody(slow)
	}
	c.awaitClosed(slow)
	c.await(0, 0)
}

func TestUnreadHTTP1ResponsesMakeRoom(t *testing.T) {
	t.Parallel()
	c := newCrowd(t)
	for range testBound {
		c.start(c.dial(false), "/endless")
	}
	c.await(testBound, testBound)
	c.start(c.dial(false), "/read")
	c.await(testBound, testBound)
}

func TestAConnectionAtWorkIsNotReplaced(t *testing.T) {
	t.Parallel()
	c := newCrowd(t)
	busy := c.dial(true)
	work := c.start(busy, "/work")
	// A body that its handler never read, as after a 401, must not leave the connection among the waiting.
	body, sender := io.Pipe()
	defer sender.Close()
	res, err := c.send(busy, "/unknown", body)
	if err != nil {
		t.Fatal(err)
	}
	_ = res.Body.Close()
	c.await(1, 0)
	oldest := c.dial(true)
	for range testBound - 1 {
		c.dial(true)
	}
	c.awaitClosed(oldest)
	close(c.finish)
	if _, err := io.ReadAll(work); err != nil {
		t.Errorf("the request at work was cut off: %v", err)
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
		connections := NewConnections()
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
		connections.track(busy, http.StateClosed)
		if arrive().closed {
			t.Error("a closed connection left no room")
		}
	})
}
