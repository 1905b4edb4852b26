package private

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// ErrLocked means that another registry is using the data directory.
var ErrLocked = errors.New("another registry is using this data directory: stop it, or choose another with --data-dir")

// Lock reserves dataDir, which it makes if absent, until unlock is called or the process ends.
func Lock(dataDir string) (unlock func(), err error) {
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return nil, fmt.Errorf("making the data directory: %w", err)
	}
	// The lock is on the directory itself, so there is no file to go stale or to be deleted.
	dir, err := lockDir(dataDir, syscall.LOCK_EX)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dataDir, err)
	}
	return func() {
		// Closing is not enough while a child, between fork and exec, shares the descriptor.
		_ = syscall.Flock(int(dir.Fd()), syscall.LOCK_UN)
		dir.Close()
	}, nil
}

func lockDir(path string, how int) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), how|syscall.LOCK_NB); err != nil {
		dir.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, ErrLocked
		}
		return nil, err
	}
	return dir, nil
}
