//go:build cgo

package cryptoki

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/miekg/pkcs11"
	"golang.org/x/sync/semaphore"
)

// wholeGate is the weight that shuts out every other call.
const wholeGate = 1 << 30

var modules sync.Map // by resolved path

// A module is a vendor's library. It stays loaded, and is initialised while it has a connection.
type module struct {
	path   string
	logins sync.Map // by loginKey
	// A call holds one share of the gate. Connecting and disconnecting hold all of it, because they
	// may finalise the module, which would crash a call in progress.
	gate      *semaphore.Weighted
	raw       *pkcs11.Ctx
	connected []*login
}

type loginKey struct {
	label string
	pin   [sha256.Size]byte
}

func moduleAt(path string) (*module, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, fmt.Errorf("the PKCS#11 module %s cannot be read: give the path of the vendor's library with --pkcs11-module: %w", path, err)
	}
	m, _ := modules.LoadOrStore(resolved, &module{path: path, gate: semaphore.NewWeighted(wholeGate)})
	return m.(*module), nil
}

func (m *module) login(label, pin string) *login {
	key := loginKey{label, sha256.Sum256([]byte(pin))}
	l, _ := m.logins.LoadOrStore(key, &login{label: label, pin: func() string { return pin }})
	return l.(*login)
}

// connect replaces l's connection. The caller holds the whole gate.
func (m *module) connect(l *login) (*Conn, error) {
	if m.raw == nil {
		if m.raw = pkcs11.New(m.path); m.raw == nil {
			return nil, fmt.Errorf("%s cannot be loaded: check that it is a PKCS#11 library for this machine, and that ldd finds what it needs", m.path)
		}
	}
	m.disconnect(l)
	// While one PIN is logged in, a token accepts any other unseen.
	if i := slices.IndexFunc(m.connected, func(other *login) bool { return other.label == l.label }); i >= 0 {
		m.disconnect(m.connected[i])
	}
	c, err := m.dial(l)
	// Some modules see a token arrive or return only when initialised, and SoftHSM can miss one while
	// another process logs in to it. Other tokens reconnect at their next call.
	retries := 4
	if l.failure != nil { // known to be down, so fail quickly
		retries = min(1, len(m.connected))
	}
	for i := 0; i < retries && err != nil && !errors.Is(err, ErrPIN); i++ {
		m.disconnectAll()
		time.Sleep(time.Duration(i) * 20 * time.Millisecond)
		c, err = m.dial(l)
	}
	if err == nil {
		m.connected = append(m.connected, l)
	}
	return c, err
}

// disconnect closes l's connection, if any. With the module's last one, crypto11 finalises it.
func (m *module) disconnect(l *login) {
	if l.conn != nil {
		l.conn.close()
		l.conn = nil
		m.connected = slices.DeleteFunc(m.connected, func(other *login) bool { return other == l })
	}
}

func (m *module) disconnectAll() {
	for len(m.connected) > 0 {
		m.disconnect(m.connected[0])
	}
}

// preview is findToken before crypto11 has the module, so that no PIN is sent to a wrong token.
func (m *module) preview(label string) (info pkcs11.TokenInfo, err error) {
	if len(m.connected) == 0 {
		if err := m.raw.Initialize(); err != nil {
			return info, fmt.Errorf("the module did not start: check its own configuration, and that this user may read it: %w", err)
		}
		defer m.raw.Finalize() //nolint:errcheck // crypto11 must initialise it next, and reports it if it cannot
	}
	_, info, err = m.findToken(label)
	return info, err
}

// findToken returns the one token that has the label.
func (m *module) findToken(label string) (slot uint, info pkcs11.TokenInfo, err error) {
	slots, err := m.raw.GetSlotList(true)
	if err != nil {
		return 0, info, fmt.Errorf("listing the slots: %w", err)
	}
	var labels []string
	var matches []uint
	var unreadable error
	for _, slot := range slots {
		token, err := m.raw.GetTokenInfo(slot)
		switch {
		case err != nil:
			unreadable = cmp.Or(unreadable, fmt.Errorf("reading slot %d: %w", slot, err))
		case token.Label == label:
			matches, info = append(matches, slot), token
		case token.Flags&pkcs11.CKF_TOKEN_INITIALIZED != 0:
			labels = append(labels, token.Label)
		}
	}
	switch len(matches) {
	case 0:
		slices.Sort(labels)
		return 0, info, errors.Join(fmt.Errorf("no token has this label (present: %q): check --pkcs11-token, and that this user may reach the token", labels), unreadable)
	case 1:
		return matches[0], info, nil
	default:
		return 0, info, fmt.Errorf("%d tokens have this label, in slots %d: give each a label of its own", len(matches), matches)
	}
}
