package guard

import (
	"errors"
	"io"
	"net/http"
	"sync"
)

const (
	// bodiesAtOnce is how many of the largest bodies one caller can have the guard hold.
	bodiesAtOnce = 16
	// This part of the largest body is not counted, so that small requests pass whatever others send.
	freePart = 64
	// signers are one caller, since a signed body is read before anyone knows whose it is. No agent has this name.
	signers = ""
)

var errNoRoom = errors.New("too many large bodies are in the guard's memory: send fewer at once, or try again")

// A budget bounds the memory that each caller's bodies take.
type budget struct {
	maxBody int64

	mu   sync.Mutex
	held map[string]int64 // bytes, by caller
}

// add reports whether the caller had room for size, which is negative to give it back.
func (b *budget) add(caller string, size int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held[caller]+size > bodiesAtOnce*b.maxBody {
		return false
	}
	b.held[caller] += size
	if b.held[caller] == 0 {
		delete(b.held, caller)
	}
	return true
}

// A meteredBody counts bytes as they arrive, so that a length which is merely claimed takes no room.
type meteredBody struct {
	io.ReadCloser
	budget *budget
	caller string

	read, counted int64
	overdrawn     bool
}

func (m *meteredBody) Read(p []byte) (int, error) {
	n, err := m.ReadCloser.Read(p)
	m.read += int64(n)
	due := m.read - m.budget.maxBody/freePart - m.counted
	if due <= 0 {
		return n, err
	}
	if !m.budget.add(m.caller, due) {
		m.overdrawn = true
		return n, errNoRoom
	}
	m.counted += due
	return n, err
}

// meter returns r's body, counted against caller until releaseBody.
func (d *decision) meter(r *http.Request, caller string) io.ReadCloser {
	if r.ContentLength == 0 || d.metered != nil { // a gateway's has no length, and is in memory already
		return r.Body
	}
	d.metered = &meteredBody{ReadCloser: r.Body, budget: &d.budget, caller: caller}
	return d.metered
}

func (d *decision) releaseBody() {
	if m := d.metered; m != nil && m.counted > 0 {
		m.budget.add(m.caller, -m.counted)
	}
}

func noRoom() *Answer {
	a := refuse(http.StatusServiceUnavailable, "unavailable", errNoRoom.Error())
	a.Header.Set("Retry-After", "1")
	return a
}
