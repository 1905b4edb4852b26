package textfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// WriteNew makes a file with exactly the given mode. The file appears whole or not at all, and is on disk
// when WriteNew returns. If the path is taken, the error wraps fs.ErrExist and nothing has changed.
func WriteNew(path string, data []byte, mode fs.FileMode) error {
	return write(path, all(data), mode, func(temp, path string) error {
		err := os.Link(temp, path)
		if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
		// The file system has no hard links (FAT, some shares): claim the name, then fill it.
		claim, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err != nil {
			return err
		}
		return errors.Join(claim.Close(), os.Rename(temp, path))
	})
}

// Replace is WriteNew for a file that may exist: a reader sees the old content or the new, never a part.
// It writes through a symbolic link, and refuses to take the place of a directory or a device.
func Replace(path string, data []byte, mode fs.FileMode) error {
	return ReplaceFrom(path, mode, all(data))
}

func all(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

// ReplaceFrom is Replace for content that is written in parts.
func ReplaceFrom(path string, mode fs.FileMode, content func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("cannot write %q: it is a directory or a device: name an ordinary file", path)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return write(path, content, mode, os.Rename)
}

func write(path string, content func(io.Writer) error, mode fs.FileMode, publish func(temp, path string) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot write %q: %w", path, withoutPath(err))
		}
	}()
	dir := filepath.Dir(path)
	temp, err := os.CreateTemp(dir, ".agentroot-*") // 0600, so a secret is never open to others
	if err != nil {
		return err
	}
	err = content(temp)
	if err = errors.Join(err, temp.Chmod(mode), temp.Sync(), temp.Close()); err == nil {
		err = publish(temp.Name(), path) // the commit point: a later failure leaves the file, perhaps not yet durable
	}
	_ = os.Remove(temp.Name()) // already gone after a rename
	if err != nil {
		return err
	}
	return syncDir(dir)
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" { // which cannot sync a directory
		return nil
	}
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	if err = file.Sync(); errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // nor can some network file systems
	}
	return errors.Join(err, file.Close())
}
