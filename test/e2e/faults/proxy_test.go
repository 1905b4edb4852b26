//go:build e2e

package faults

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// A moment is a point in a transaction. The proxy has passed on everything before it.
type moment int

const (
	underLock    moment = iota // the replica holds the head's lock, and asks something more
	beforeCommit               // the server has every write, and not the COMMIT
	afterCommit                // the server has committed, and the replica has not heard
)

// A trap springs once, in the next transaction that mentions marker. If do returns false, the connection is cut.
type trap struct {
	marker string
	at     moment
	do     func() (forward bool)
}

// proxy stands between one replica and PostgreSQL, and reads enough of the protocol to find a COMMIT.
type proxy struct {
	address string
	trap    atomic.Pointer[trap]
	flowing sync.RWMutex // locked while the database hangs
}

func newProxy(t *testing.T, target string) *proxy {
	listener := try(net.Listen("tcp", "127.0.0.1:0")).must(t)
	t.Cleanup(func() { listener.Close() })
	p := &proxy{address: listener.Addr().String()}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go p.serve(conn, target)
		}
	}()
	return p
}

func (p *proxy) url() string { return databaseURL("postgres", p.address) }

// hang stops all forwarding, and closes nothing, until resume is called.
func (p *proxy) hang(t *testing.T) (resume func()) {
	p.flowing.Lock()
	resume = sync.OnceFunc(p.flowing.Unlock)
	t.Cleanup(resume)
	return resume
}

func (p *proxy) pass(at moment, marked *trap) bool {
	return marked == nil || marked.at != at || !p.trap.CompareAndSwap(marked, nil) || marked.do()
}

func (p *proxy) serve(replica net.Conn, target string) {
	server, err := net.Dial("tcp", target)
	if err != nil {
		replica.Close()
		return
	}
	var marked atomic.Pointer[trap] // for this connection's transaction
	var lastResult string
	go p.pump(server, replica, 1, func(kind byte, body []byte) bool {
		if kind == 'Z' && body[0] == 'I' {
			marked.Store(nil)
		}
		if kind != 'C' {
			return true
		}
		// A batch of registrations with a repeat in it first commits nothing, and is written by a second transaction.
		wroteNothing := lastResult == "SELECT 0\x00"
		lastResult = string(body)
		return lastResult != "COMMIT\x00" || wroteNothing || p.pass(afterCommit, marked.Load())
	})
	statements, locked := map[string]string{}, false
	p.pump(replica, server, 0, func(kind byte, body []byte) bool {
		switch fields := strings.SplitN(string(body), "\x00", 3); kind {
		case 'P': // Parse: name, SQL
			statements[fields[0]] = fields[1]
		case 'B': // Bind: portal, name, values
			sql := statements[fields[1]]
			if t := p.trap.Load(); t != nil && locked && bytes.Contains(body, []byte(t.marker)) {
				marked.Store(t)
			}
			if locked = (locked || strings.HasSuffix(sql, "FROM head FOR UPDATE")) && sql != "COMMIT"; sql == "COMMIT" {
				return p.pass(beforeCommit, marked.Load())
			}
			return p.pass(underLock, marked.Load())
		}
		return true
	})
}

// pump passes on messages while inspect allows. kindSize is 0 for a client, whose first message has no kind.
func (p *proxy) pump(from, to net.Conn, kindSize int, inspect func(kind byte, body []byte) bool) {
	defer from.Close()
	defer to.Close()
	for in := bufio.NewReader(from); ; kindSize = 1 {
		message := make([]byte, kindSize+4)
		_, err := io.ReadFull(in, message)
		if err == nil {
			message = append(message, make([]byte, binary.BigEndian.Uint32(message[kindSize:])-4)...)
			_, err = io.ReadFull(in, message[kindSize+4:])
		}
		p.flowing.RLock()
		p.flowing.RUnlock() //nolint:staticcheck // it only waits out a hang
		if err != nil || (kindSize == 1 && !inspect(message[0], message[5:])) {
			return
		}
		if _, err := to.Write(message); err != nil {
			return
		}
	}
}
