//go:build cgo

package hsm_test

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/cryptoki"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/test/hsmtest"
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestHandlesClosedUnderLoad(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	var signed atomic.Int64
	var stop atomic.Bool
	var callers sync.WaitGroup
	defer callers.Wait()
	defer stop.Store(true)
	for _, a := range algorithms {
		sign := open(t, token, generate(t, token, a))
		for range 32 {
			callers.Go(func() {
				for !stop.Load() {
					if err := sign(); err != nil {
						t.Error(err)
					}
					signed.Add(1)
				}
			})
		}
	}
	for range 5 {
		hsmtest.CloseHandles(t, cfg)
		target := signed.Load() + 200
		eventually(t, "signing goes on", func() bool { return signed.Load() > target })
	}
}

func TestLoggedOutTokenDoesNotPassForEmpty(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	logOut := func() {
		hsmtest.Do(t, cfg, func(c *cryptoki.Conn) error { return c.Session(c.Raw.Logout) })
	}
	key := generate(t, token, jose.Ed25519)
	logOut()
	sign := open(t, token, key)
	logOut()
	must(t, sign())
	logOut()
	must(t, token.Destroy(t.Context(), key.ID))
	if ids := hsmtest.KeyIDs(t, cfg); len(ids) > 0 {
		t.Errorf("%s survived", ids)
	}
}

func TestTokenGoesAwayAndComesBack(t *testing.T) {
	t.Parallel()
	// Another token keeps the module initialised throughout, and must not notice.
	neighbour := openToken(t, hsmtest.Token(t))
	neighbourSign := open(t, neighbour, generate(t, neighbour, jose.P256))
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	for _, a := range algorithms {
		key := generate(t, token, a)
		sign := open(t, token, key)
		restore := hsmtest.Remove(t, cfg)
		expectError(t, sign(), hsm.ErrUnavailable)
		expectError(t, token.Check(t.Context()), hsm.ErrUnavailable)
		expectError(t, token.Destroy(t.Context(), key.ID), hsm.ErrUnavailable)
		_, err := token.Open(t.Context(), key)
		expectError(t, err, hsm.ErrUnavailable)
		must(t, neighbourSign())
		restore()
		eventually(t, "the token signs again", func() bool { return sign() == nil })
		must(t, neighbourSign())
	}
}

// Here the sessions stay open, and SoftHSM finds no objects rather than failing.
func TestTokenDirectoryMoved(t *testing.T) {
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	key := generate(t, token, jose.P256)
	sign := open(t, token, key)
	away := filepath.Join(filepath.Dir(os.Getenv("SOFTHSM2_CONF")), "away")
	for _, notice := range []func() error{
		func() error { return token.Destroy(t.Context(), key.ID) },
		func() error { return token.Check(t.Context()) },
		sign,
	} {
		must(t, os.Rename(hsmtest.Dir(cfg), away))
		expectError(t, notice(), hsm.ErrUnavailable)
		must(t, os.Rename(away, hsmtest.Dir(cfg)))
		must(t, token.Check(t.Context()))
		must(t, sign())
	}
}

// setPIN changes the PIN as an administrator's tool would.
func setPIN(t *testing.T, cfg hsm.TokenConfig, pin string) {
	t.Helper()
	hsmtest.Do(t, cfg, func(c *cryptoki.Conn) error {
		return c.Session(func(s pkcs11.SessionHandle) error { return c.Raw.SetPIN(s, cfg.PIN, pin) })
	})
}

func TestWrongPINIsTriedOnce(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	right := openToken(t, cfg) // a login that the wrong PIN must not ride on
	wrong := cfg
	wrong.PIN = "mistaken"
	_, err := hsm.OpenToken(wrong)
	expectError(t, err, hsm.ErrPINRejected, "--pkcs11-pin-file")
	must(t, right.Check(t.Context()))

	setPIN(t, cfg, wrong.PIN) // a second try would now succeed
	_, err = hsm.OpenToken(wrong)
	expectError(t, err, hsm.ErrPINRejected)
}

func TestPINChangedUnderTheSigner(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	sign := open(t, token, generate(t, token, jose.P256))
	changed := cfg
	changed.PIN = "changed"
	setPIN(t, cfg, changed.PIN)
	hsmtest.CloseHandles(t, cfg)
	expectError(t, sign(), hsm.ErrPINRejected)

	setPIN(t, changed, cfg.PIN) // a second try would now succeed
	expectError(t, sign(), hsm.ErrPINRejected)
	expectError(t, token.Check(t.Context()), hsm.ErrPINRejected)
}

// The key's files arrive with no word in the token's index, as when two processes write at once.
func TestKeyOverlookedByTheModule(t *testing.T) {
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	overlooked := func() hsm.Key {
		key := generate(t, token, jose.P256)
		files, _ := filepath.Glob(filepath.Join(hsmtest.Dir(cfg), "*-*.object"))
		for _, file := range files {
			must(t, os.Rename(file, file+".hidden"))
		}
		must(t, token.Close())
		token = openToken(t, cfg)
		if ids := hsmtest.KeyIDs(t, cfg); len(ids) > 0 {
			t.Fatalf("the module sees %s", ids)
		}
		for _, file := range files {
			must(t, os.Rename(file+".hidden", file))
		}
		return key
	}
	key := overlooked()
	must(t, token.Destroy(t.Context(), key.ID))
	if files, _ := filepath.Glob(filepath.Join(hsmtest.Dir(cfg), "*-*.object")); len(files) > 0 {
		t.Errorf("%s survived", files)
	}
	key = overlooked()
	must(t, open(t, token, key)())
}
