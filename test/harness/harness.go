// Package harness runs the real programs for tests and the benchmark, on loopback.
package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"time"
)

// T is the part of testing.TB that the harness needs, so that the benchmark can use it too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
	TempDir() string
}

var given sync.Map

// FreeAddress returns a loopback address that nothing listens on. It lies below the ports that
// the kernel hands to outgoing connections, so it stays free while its server is restarted.
func FreeAddress(t T) string {
	t.Helper()
	for range 1000 {
		address := fmt.Sprintf("127.0.0.1:%d", 12000+rand.IntN(20000))
		if _, taken := given.LoadOrStore(address, true); taken {
			continue
		}
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	t.Fatalf("no free port on loopback")
	return ""
}

// Eventually waits up to a minute for check to return nil.
func Eventually(t T, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
	}
}
