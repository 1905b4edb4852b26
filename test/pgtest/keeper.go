package pgtest

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A keeper stands between tests and the server. When a client leaves, it keeps the server's process for the next
// one, since starting a process and filling its caches costs more than all of the statements of most tests.
//
// Unlike a pooler it cannot be told from the server: a client has its process to itself, and learns its real id.
type keeper struct {
	url      string // the server's, by way of the keeper
	dir      string // of its socket
	server   string // the server's socket
	listener net.Listener

	mu   sync.Mutex
	idle []idler        // the longest idle first
	busy map[string]int // sessions, by database
}

// A startup is what a client asks for as it connects. A process serves only those who ask for the same.
type startup struct{ database, parameters string }

// An idler is a process that waits for its next client.
type idler struct {
	*backend
	asked startup
}

// maxIdle leaves the server room for connections while tests hold many databases that they no longer use.
const maxIdle = 100

func startKeeper(serverURL string) (*keeper, error) {
	parsed, err := url.Parse(serverURL)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "keeper-")
	if err != nil {
		return nil, err
	}
	parameters := parsed.Query()
	socket := ".s.PGSQL." + parameters.Get("port")
	k := &keeper{dir: dir, server: filepath.Join(parameters.Get("host"), socket), busy: map[string]int{}}
	k.url = strings.Replace(serverURL, url.QueryEscape(parameters.Get("host")), url.QueryEscape(dir), 1)
	if k.listener, err = net.Listen("unix", filepath.Join(dir, socket)); err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	go func() {
		for {
			client, err := k.listener.Accept()
			if err != nil {
				return
			}
			go k.serve(client)
		}
	}()
	return k, nil
}

func (k *keeper) serve(client net.Conn) {
	defer client.Close()
	requests := bufio.NewReader(client)
	first, err := readMessage(requests, 0)
	if err != nil {
		return
	}
	var message pgproto3.StartupMessage
	_ = message.Decode(first[4:]) // a request to cancel has no parameters, so it goes to the server, which then hangs up
	asked := startup{database: message.Parameters["database"], parameters: fmt.Sprint(message.Parameters)}
	k.count(asked.database, 1)
	defer k.count(asked.database, -1)

	b, ok := k.find(asked, first)
	_, _ = client.Write(b.greeting) // or the server's refusal
	if !ok {
		return
	}
	if !b.serve(client, requests) {
		b.close()
		return
	}
	k.keep(idler{backend: b, asked: asked})
}

func (k *keeper) keep(process idler) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.idle = append(k.idle, process)
	if len(k.idle) > maxIdle {
		k.idle[0].close()
		k.idle = k.idle[1:]
	}
}

// find returns an idle process that is still fit, or else a new one.
func (k *keeper) find(asked startup, first []byte) (b *backend, ok bool) {
	for b := k.take(asked); b != nil; b = k.take(asked) {
		if b.readSettings() == b.settings {
			return b, true
		}
		b.close()
	}
	return dialBackend(k.server, first)
}

func (k *keeper) take(asked startup) *backend {
	k.mu.Lock()
	defer k.mu.Unlock()
	i := slices.IndexFunc(k.idle, func(process idler) bool { return process.asked == asked })
	if i < 0 {
		return nil
	}
	b := k.idle[i].backend
	k.idle = slices.Delete(k.idle, i, i+1)
	return b
}

func (k *keeper) count(database string, change int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.busy[database] += change
}

// awaitQuiet reports whether every session on a database has ended, and so has none of its statements left to run.
func (k *keeper) awaitQuiet(database string) bool {
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		k.mu.Lock()
		sessions := k.busy[database]
		k.mu.Unlock()
		if sessions == 0 {
			return true
		}
	}
	return false
}

// dismiss ends a database's idle processes. DROP DATABASE would too, and then sleep.
func (k *keeper) dismiss(database string) {
	var ending sync.WaitGroup
	defer ending.Wait()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.idle = slices.DeleteFunc(k.idle, func(process idler) bool {
		if process.asked.database == database {
			ending.Go(process.close)
		}
		return process.asked.database == database
	})
}

func (k *keeper) close() error { return errors.Join(k.listener.Close(), os.RemoveAll(k.dir)) }
