package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Process is a program that runs until the test ends.
type Process struct {
	Cmd *exec.Cmd

	output string
	exited chan struct{}
}

// Start runs cmd, with its output in a file.
func Start(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, output: filepath.Join(t.TempDir(), "output"), exited: make(chan struct{})}
	out, err := os.Create(p.output)
	if err != nil {
		t.Fatalf("%v", err)
	}
	defer out.Close()
	cmd.Stdout, cmd.Stderr = out, out
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v", err)
	}
	go func() {
		_ = cmd.Wait() // the status is in cmd.ProcessState
		close(p.exited)
	}()
	t.Cleanup(p.Stop)
	return p
}

// StartShown is Start, and logs the output if the test fails.
func StartShown(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := Start(t, cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.Output())
		}
	})
	return p
}

// AwaitListener waits until address takes connections, and fails at once if the process ends first.
func (p *Process) AwaitListener(t T, address string) {
	t.Helper()
	p.await(t, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (p *Process) await(t T, ready func() error) {
	t.Helper()
	Eventually(t, p.Cmd.Path, func() error {
		select {
		case <-p.exited:
			t.Fatalf("%s ended:\n%s", p.Cmd.Path, p.Output())
		default:
		}
		return ready()
	})
}

// Output returns what the process has written so far.
func (p *Process) Output() string {
	out, _ := os.ReadFile(p.output)
	return string(out)
}

// PeakMemory returns the most bytes that the process has had in memory.
func (p *Process) PeakMemory(t T) (size int) {
	t.Helper()
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	if _, err := fmt.Sscan(peak, &size); err != nil {
		t.Fatalf("read the memory of %s: %v", p.Cmd.Path, err)
	}
	return size << 10
}

// Stop asks the process to end, and waits until it has.
func (p *Process) Stop() {
	_ = p.Cmd.Process.Signal(syscall.SIGTERM) // fails if it has ended
	select {
	case <-p.exited:
	case <-time.After(time.Minute):
		p.Kill()
	}
}

// Kill is kill -9.
func (p *Process) Kill() {
	_ = p.Cmd.Process.Kill()
	<-p.exited
}
