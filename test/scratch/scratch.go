// Package scratch gives a test process a directory for temporary files, which goes however the process ends.
package scratch

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

// janitor waits for the end of its input, which comes when this process ends at the latest. PostgreSQL servers
// end with the process too, and get ten seconds for it. One with a long path has its socket's directory elsewhere.
const janitor = `
read -r _
sockets=$(find "$1" -name agentroot.sockets -exec readlink {} +)
for _ in $(seq 100); do
	[ -z "$(find "$1" -name postmaster.pid)" ] && rm -rf "$1" && break
	sleep 0.1
done
rm -rf "$1"
rmdir $sockets
exit 0`

// Dir is a directory with a short path, through which every account may pass.
type Dir struct {
	Path string

	janitor *exec.Cmd
	alive   *os.File // the other end of the janitor's input
}

// New makes a directory, in memory if there is room: making a database is mostly making files.
func New() (*Dir, error) {
	input, alive, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	path, err := os.MkdirTemp(parent(), "agentroot-test-")
	if err != nil {
		return nil, errors.Join(err, alive.Close())
	}
	d := &Dir{Path: path, alive: alive, janitor: exec.Command("sh", "-c", janitor, "janitor", path)}
	d.janitor.Stdin = input
	d.janitor.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of the reach of Ctrl-C
	if err := errors.Join(d.janitor.Start(), os.Chmod(path, 0o711)); err != nil {
		return nil, errors.Join(err, d.Remove())
	}
	return d, nil
}

func parent() string {
	const noExec = 8 // tests run programs from the directory
	var fs syscall.Statfs_t
	if syscall.Statfs("/dev/shm", &fs) == nil && fs.Bavail*uint64(fs.Bsize) > 4<<30 && fs.Flags&noExec == 0 {
		return "/dev/shm"
	}
	return "/tmp"
}

// Remove removes the directory and all that it holds.
func (d *Dir) Remove() error {
	return errors.Join(os.RemoveAll(d.Path), d.alive.Close(), d.janitor.Wait())
}

// Run is for TestMain: it calls run with TMPDIR set to a new Dir, and returns its exit code.
func Run(run func() int) int {
	d, err := New()
	if err == nil {
		err = os.Setenv("TMPDIR", d.Path)
	}
	if err != nil {
		panic(err)
	}
	code := run()
	if err := d.Remove(); err != nil {
		fmt.Fprintln(os.Stderr, "scratch:", err)
	}
	return code
}
