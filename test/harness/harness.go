// Package harness runs the real programs for tests and the benchmark, on loopback.
package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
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

var binDir string

var build = sync.OnceValue(func() (err error) {
	if binDir, err = os.MkdirTemp("", "agentroot-bin-"); err != nil {
		return err
	}
	for _, name := range []string{"registry", "registryctl"} {
		// go run keeps a linked program in the build cache, where go build would link it again for each test process.
		cmd := exec.Command("go", "run", "-exec", "cp", "github.com/agentroot/agentroot/cmd/"+name, filepath.Join(binDir, name))
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%w\n%s", err, out)
		}
	}
	return os.Chmod(binDir, 0o755) // some tests run the programs as another user
})

// Program returns the path of registry or registryctl, built once for the process.
func Program(t T, name string) string {
	t.Helper()
	if err := build(); err != nil {
		t.Fatalf("build the programs: %v", err)
	}
	return filepath.Join(binDir, name)
}

// Cleanup removes the programs. It is for the end of TestMain.
func Cleanup() {
	if binDir != "" {
		_ = os.RemoveAll(binDir)
	}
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
