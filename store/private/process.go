package private

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// A process is a running postgres or initdb.
type process struct {
	cmd    *exec.Cmd
	output output
	exited chan struct{}
	err    error // set before exited closes
}

// spawn runs a program on the claimed directory dir. The program and all its children inherit the
// descriptor, and so hold the claim for as long as any of them lives.
func (c cluster) spawn(dir *os.File, program string, args ...string) (*process, error) {
	path := dir.Name()
	if c.account != nil {
		path = inheritedPath(dir)
	}
	cmd := exec.Command(filepath.Join(c.bin, program), append([]string{"-D", path}, args...)...)
	p := &process{cmd: cmd, output: output{log: c.log}, exited: make(chan struct{})}
	cmd.Dir = "/"
	cmd.ExtraFiles = []*os.File{dir}
	cmd.Stderr = &p.output
	cmd.WaitDelay = time.Second // a killed server's children may hold the pipe open
	// The registry's own environment may hold secrets, and PG variables meant for another server.
	cmd.Env = []string{"LC_ALL=C", "TZ=UTC"}
	for _, name := range []string{"PATH", "LD_LIBRARY_PATH"} {
		if value, ok := os.LookupEnv(name); ok {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
	}
	// In a session of its own, the server does not get the terminal's Ctrl-C.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: c.account}
	stopWithParent(cmd.SysProcAttr)

	started := make(chan error)
	go func() {
		runtime.LockOSThread() // the parent, to the kernel, is this thread
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.exited)
		}
	}()
	err := <-started
	if err != nil && c.account != nil {
		err = fmt.Errorf("%w: PostgreSQL refuses to run as root, so user %d must be able to run it", err, c.account.Uid)
	}
	return p, err
}

// stop asks for a fast shutdown, and then for less and less orderly ones. None loses a commit.
func (p *process) stop() error {
	for _, signal := range []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGKILL} {
		_ = p.cmd.Process.Signal(signal) // fails only if it has already ended
		select {
		case <-p.exited:
			if p.err != nil {
				return p.failure()
			}
			return nil
		case <-time.After(30 * time.Second):
		}
	}
	return fmt.Errorf("PostgreSQL (process %d) does not stop", p.cmd.Process.Pid)
}

// failure describes the end of a process that has exited.
func (p *process) failure() error {
	return fmt.Errorf("%s ended (%s): %s", filepath.Base(p.cmd.Path), p.cmd.ProcessState, strings.Join(p.output.last, "; "))
}

// output logs what a process prints, and keeps the last lines to explain a failure.
type output struct {
	log     *slog.Logger
	partial []byte
	last    []string
}

func (o *output) Write(data []byte) (int, error) {
	o.partial = append(o.partial, data...)
	for {
		line, rest, found := bytes.Cut(o.partial, []byte("\n"))
		if !found {
			return len(data), nil
		}
		text := string(line)
		o.partial = rest
		o.last = append(o.last[max(0, len(o.last)-4):], text)
		o.log.Log(context.Background(), levelOf(text), "postgres", "line", text)
	}
}

// levelOf keeps routine lines, and errors that a client is told of anyway, out of the usual log.
func levelOf(line string) slog.Level {
	severity, text, _ := strings.Cut(line, ":")
	if severity == "PANIC" || severity == "WARNING" || strings.Contains(text, "was terminated by signal") {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}
