//go:build cgo

package hsm_test

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// hang locks one of the token's files, so that SoftHSM blocks when it next needs the file.
func hang(t *testing.T, cfg hsm.TokenConfig, name string, kind int16) (release func()) {
	t.Helper()
	const lockOpenFile = 38 // F_OFD_SETLKW, which also shuts out the process that takes it
	f, err := os.OpenFile(filepath.Join(hsmtest.Dir(cfg), name), os.O_RDWR, 0)
	must(t, err)
	must(t, syscall.FcntlFlock(f.Fd(), lockOpenFile, &syscall.Flock_t{Type: kind}))
	release = sync.OnceFunc(func() { f.Close() })
	t.Cleanup(release)
	return release
}

// These tests are not parallel, because a hung call holds up every reconnection of the module.
func TestHungModule(t *testing.T) {
	cfg := hsmtest.Token(t)
	patient := openToken(t, cfg)
	key := generate(t, patient, jose.P256)
	cfg.Timeout = 300 * time.Millisecond
	token := openToken(t, cfg)
	sign := open(t, token, key)
	release := hang(t, cfg, "token.object", syscall.F_WRLCK)
	expectError(t, token.Check(t.Context()), hsm.ErrUnavailable, "in time")
	release()
	eventually(t, "the token signs again", func() bool { return sign() == nil })
}

func TestLateKeyIsDestroyed(t *testing.T) {
	for _, a := range algorithms {
		cfg := hsmtest.Token(t)
		token := openToken(t, cfg)
		release := hang(t, cfg, "generation", syscall.F_RDLCK) // SoftHSM writes it on making an object
		ctx, cancel := context.WithCancel(t.Context())
		result := make(chan error)
		go func() {
			_, err := token.Generate(ctx, newID(), a)
			result <- err
		}()
		objects := func() []string {
			files, _ := filepath.Glob(filepath.Join(hsmtest.Dir(cfg), "*-*.object"))
			return files
		}
		eventually(t, "the token is making the key", func() bool { return len(objects()) > 0 })
		cancel()
		expectError(t, <-result, hsm.ErrUnavailable)
		release()
		eventually(t, "the key is gone", func() bool { return len(objects()) == 0 })
	}
}
