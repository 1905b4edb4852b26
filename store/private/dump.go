package private

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/agentroot/agentroot/store/internal/backup"
)

// Dump backs up the registry at databaseURL, private or not, to a new file that only its owner can read.
func Dump(ctx context.Context, databaseURL, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("%w: name a new file in a directory that you can write", err)
	}
	err = backup.Write(ctx, databaseURL, file)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path) // half a backup must not pass for one
	}
	return err
}

// Load reads a backup into a database that holds no registry, whole or not at all.
func Load(ctx context.Context, databaseURL, path string) error {
	file, err := openSeekable(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := backup.Load(ctx, databaseURL, file, func() (string, error) { return Binary("pg_restore") }); err != nil {
		return fmt.Errorf("%w\nNothing was loaded", err)
	}
	return nil
}

// openSeekable copies a pipe, such as a decryption's output, to a file that has no name.
func openSeekable(path string) (*os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if _, err := file.Seek(0, io.SeekStart); err == nil {
		return file, nil
	}
	defer file.Close()
	spool, err := os.CreateTemp("", "agentroot-backup-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(spool.Name()); err == nil {
		_, err = io.Copy(spool, file)
	}
	if err != nil {
		spool.Close()
		return nil, err
	}
	return spool, nil
}
