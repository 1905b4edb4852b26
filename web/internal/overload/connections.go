package overload

import (
	"container/list"
	"context"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	maxConnections = 16384
	// bufferedResponse is how much of a response net/http takes without waiting for the client.
	bufferedResponse = 2048
	writeChunk       = 256 << 10
)

// Connections bounds the open connections, of which one with several HTTP/2 requests counts as that many.
// At the bound, the one that has kept the server waiting longest makes room, whether for a request, a body
// or a reader. So idle and slow clients can neither keep others out nor fill the memory.
type Connections struct {
	limit int

	mu      sync.Mutex
	open    map[net.Conn]*connection
	load    int       // the sum of their weights
	waiting list.List // of *connection: once if it is idle, or once for each request that waits
}

type connection struct {
	conn     net.Conn
	requests int
	idle     *list.Element
	gone     bool
}

func (c *connection) weight() int { return max(1, c.requests) }

type connKey struct{}

// NewConnections sets the bound by the process's limit on open files.
func NewConnections() *Connections {
	limit := uint64(maxConnections)
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		limit = min(limit, files.Cur*3/4) // the rest are for the database and the HSM
	}
	return &Connections{limit: int(limit), open: map[net.Conn]*connection{}}
}

// Server returns a server whose connections c bounds. Over HTTP/2 it holds at most maxBody unread bytes
// of a request, and drops a client that reads nothing for as long as patience.
func (c *Connections) Server(handler http.Handler, maxBody int, patience time.Duration) *http.Server {
	return &http.Server{
		Handler: c.count(handler), ConnContext: c.accept, ConnState: c.track, MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 15 * time.Second, WriteTimeout: 2 * time.Minute, IdleTimeout: 2 * time.Minute,
		HTTP2: &http.HTTP2Config{
			// By default a client may make the server hold a megabyte for a frame, and another for a body that nothing reads.
			MaxConcurrentStreams: 100, MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerStream: maxBody,
			// A write deadline only queues a reset, which never leaves if the client has stopped reading its socket.
			WriteByteTimeout: patience,
		},
	}
}

func (c *Connections) accept(ctx context.Context, conn net.Conn) context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	added := &connection{conn: conn}
	added.idle = c.waiting.PushBack(added)
	c.open[conn] = added
	c.load++
	c.makeRoom()
	return context.WithValue(ctx, connKey{}, added)
}

// track heeds only the end of a connection. net/http calls one active even if all its requests wait for the client.
func (c *Connections) track(conn net.Conn, state http.ConnState) {
	if state == http.StateClosed || state == http.StateHijacked {
		c.mu.Lock()
		defer c.mu.Unlock()
		if closed := c.open[conn]; closed != nil {
			c.forget(closed)
		}
	}
}

func (c *Connections) makeRoom() {
	for c.load > c.limit && c.waiting.Len() > 0 {
		oldest := c.waiting.Remove(c.waiting.Front()).(*connection)
		if !oldest.gone {
			c.forget(oldest)
			go oldest.conn.Close() // TLS may wait on the peer to say goodbye
		}
	}
}

// forget leaves the connection's requests among the waiting, until they end.
func (c *Connections) forget(conn *connection) {
	delete(c.open, conn.conn)
	c.waiting.Remove(conn.idle)
	c.load -= conn.weight()
	conn.gone = true
}

// addRequests notes that a request has begun (1) or ended (-1).
func (c *Connections) addRequests(conn *connection, n int) {
	if conn.gone {
		return
	}
	c.load -= conn.weight()
	conn.requests += n
	c.load += conn.weight()
	c.waiting.Remove(conn.idle)
	if conn.requests == 0 {
		conn.idle = c.waiting.PushBack(conn)
	}
	c.makeRoom()
}

// count follows each request from its headers to the end of its response.
func (c *Connections) count(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		e := &exchange{ResponseWriter: w, all: c, conn: req.Context().Value(connKey{}).(*connection)}
		e.begin()
		if req.ProtoMajor == 1 {
			defer e.end()
		} else {
			defer e.endWithStream()
		}
		if req.ContentLength != 0 {
			e.setWaiting(true)
		}
		if req.Body != http.NoBody { // over HTTP/2, even a body of length 0 can be slow to end
			req = new(*req) // net/http looks at the body of its own copy
			req.Body = awaitedBody{ReadCloser: req.Body, exchange: e}
		}
		next.ServeHTTP(e, req)
	})
}

// An exchange is a request and its response.
type exchange struct {
	http.ResponseWriter
	all     *Connections
	conn    *connection
	place   *list.Element // among the waiting, or nil while it is the server's turn
	written int
}

func (e *exchange) begin() {
	e.all.mu.Lock()
	defer e.all.mu.Unlock()
	e.all.addRequests(e.conn, 1)
}

func (e *exchange) end() {
	e.setWaiting(false)
	e.all.mu.Lock()
	defer e.all.mu.Unlock()
	e.all.addRequests(e.conn, -1)
}

// endWithStream is for HTTP/2, where the client can hold up even the shortest response after its handler has returned.
// The request's context has ended by then, so only CloseNotify tells when the stream does.
func (e *exchange) endWithStream() {
	closed := e.ResponseWriter.(interface{ CloseNotify() <-chan bool }).CloseNotify()
	e.setWaiting(true)
	go func() {
		<-closed
		e.end()
	}()
}

func (e *exchange) setWaiting(waiting bool) {
	if waiting == (e.place != nil) {
		return
	}
	e.all.mu.Lock()
	defer e.all.mu.Unlock()
	if waiting {
		e.place = e.all.waiting.PushBack(e.conn)
	} else {
		e.all.waiting.Remove(e.place)
		e.place = nil
	}
}

// Write waits anew for each chunk, so that a long download that moves is not the first to go.
func (e *exchange) Write(p []byte) (total int, err error) {
	e.written += len(p)
	if e.written <= bufferedResponse {
		return e.ResponseWriter.Write(p)
	}
	for chunk := range slices.Chunk(p, writeChunk) {
		e.setWaiting(true)
		n, err := e.ResponseWriter.Write(chunk)
		e.setWaiting(false)
		total += n
		if err != nil {
			return total, err
		}
	}
	return total, nil
}

// Unwrap is for http.ResponseController.
func (e *exchange) Unwrap() http.ResponseWriter { return e.ResponseWriter }

type awaitedBody struct {
	io.ReadCloser
	exchange *exchange
}

func (b awaitedBody) Read(p []byte) (int, error) {
	b.exchange.setWaiting(true)
	n, err := b.ReadCloser.Read(p)
	b.exchange.setWaiting(err != io.EOF)
	return n, err
}
