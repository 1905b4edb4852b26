//go:build cgo

package cryptoki

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ThalesGroup/crypto11"
	"github.com/miekg/pkcs11"
)

// Sessions is the most operations of one kind that a connection runs at once.
const Sessions = 16

// Conn is a logged-in connection. It may be used only inside [Token.Do].
type Conn struct {
	Crypto11 *crypto11.Context
	// Raw is for what crypto11 cannot do. Never log out or finalise through it.
	Raw  *pkcs11.Ctx
	Slot uint
	// Cache is for what dies with the connection, such as object handles.
	Cache sync.Map

	sessions chan pkcs11.SessionHandle // 0 stands for one not yet opened
	dead     atomic.Bool
}

func (m *module) dial(l *login) (*Conn, error) {
	info, err := m.preview(l.label)
	if err != nil {
		return nil, err
	}
	size := uint(Sessions)
	if limit := info.MaxRwSessionCount; limit != pkcs11.CK_EFFECTIVELY_INFINITE {
		size = max(1, min(size, (limit-1)/2)) // two pools, and the session that keeps the login
	}
	context, err := crypto11.Configure(&crypto11.Config{Path: m.path, TokenLabel: l.label, Pin: l.pin(), MaxSessions: int(size) + 1})
	switch code, _ := errors.AsType[pkcs11.Error](err); code {
	case pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE, pkcs11.CKR_PIN_EXPIRED, pkcs11.CKR_PIN_LOCKED:
		return nil, fmt.Errorf("%w: %w", code, ErrPIN)
	}
	if err != nil {
		return nil, err
	}
	c := &Conn{Crypto11: context, Raw: m.raw, sessions: make(chan pkcs11.SessionHandle, size)}
	for range size {
		c.sessions <- 0
	}
	// Slot numbers may change each time that a module is initialised, so look again.
	if c.Slot, _, err = m.findToken(l.label); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// close ignores errors, since the handles are often dead already.
func (c *Conn) close() {
	for range cap(c.sessions) {
		if s := <-c.sessions; s != 0 {
			_ = c.Raw.CloseSession(s)
		}
	}
	_ = c.Crypto11.Close()
}

// Session lends f a session that nothing else is using.
func (c *Conn) Session(f func(pkcs11.SessionHandle) error) error {
	s := <-c.sessions
	defer func() { c.sessions <- s }()
	if s == 0 {
		opened, err := c.Raw.OpenSession(c.Slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if err != nil {
			return err
		}
		s = opened
	}
	return f(s)
}

// Probe checks that the token is there and logged in.
func (c *Conn) Probe() error {
	if _, err := c.Raw.GetTokenInfo(c.Slot); err != nil {
		return err
	}
	return c.Session(func(s pkcs11.SessionHandle) error {
		info, err := c.Raw.GetSessionInfo(s)
		if err == nil && info.State != pkcs11.CKS_RW_USER_FUNCTIONS {
			return pkcs11.Error(pkcs11.CKR_USER_NOT_LOGGED_IN)
		}
		return err
	})
}

// Find returns the objects that match the template.
func (c *Conn) Find(template ...*pkcs11.Attribute) (found []pkcs11.ObjectHandle, err error) {
	err = c.Session(func(s pkcs11.SessionHandle) error {
		if err := c.Raw.FindObjectsInit(s, template); err != nil {
			return err
		}
		for {
			handles, _, err := c.Raw.FindObjects(s, 64)
			if err != nil || len(handles) == 0 {
				return errors.Join(err, c.Raw.FindObjectsFinal(s))
			}
			found = append(found, handles...)
		}
	})
	if err == nil && len(found) == 0 {
		// A token that is gone or logged out also finds nothing, which must not pass for absence.
		err = c.Probe()
	}
	return found, err
}
