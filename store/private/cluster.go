package private

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

//go:embed tuning.conf
var tuning string

// A cluster is a database directory, with the binaries and the account that run it.
type cluster struct {
	dir     string
	bin     string
	account *syscall.Credential // nil unless this process is root
	log     *slog.Logger
}

// Exists reports whether dataDir holds a finished database.
func Exists(dataDir string) bool {
	_, err := os.Stat(filepath.Join(dataDir, "postgres", "PG_VERSION"))
	return err == nil
}

// clusterDir returns the one spelling of the database's path on which all processes agree.
func clusterDir(dataDir string) (string, error) {
	dir, err := filepath.Abs(dataDir)
	if err != nil {
		return "", err
	}
	dir, err = filepath.EvalSymlinks(dir)
	return filepath.Join(dir, "postgres"), err
}

// prepare returns the cluster of dataDir, made if need be.
func prepare(ctx context.Context, dataDir string, log *slog.Logger) (c cluster, err error) {
	c.log = log
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return c, err
	}
	if c.dir, err = clusterDir(dataDir); err != nil {
		return c, err
	}
	version, err := os.ReadFile(filepath.Join(c.dir, "PG_VERSION"))
	absent := errors.Is(err, fs.ErrNotExist)
	if err != nil && !absent {
		return c, fmt.Errorf("%w: run the registry as the user who made the data directory", err)
	}
	if c.bin, err = chooseInstallation(installations(), strings.TrimSpace(string(version))); err != nil {
		return c, err
	}
	c.account = chooseAccount(c.dir)
	if absent {
		return c, c.create(ctx)
	}
	return c, c.own(c.dir)
}

// create makes the database beside its place and renames it, so a database in place is a whole one.
func (c cluster) create(ctx context.Context) error {
	if entries, _ := os.ReadDir(c.dir); len(entries) > 0 {
		return fmt.Errorf("%s has files but no PG_VERSION: restore it from a backup, or move it away", c.dir)
	}
	draft := c.dir + ".init"
	if old, err := c.claim(ctx, draft); err == nil { // waits for an initdb that outlived its registry
		old.Close()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := os.Mkdir(draft, 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(draft)
	if err := c.own(draft); err != nil {
		return err
	}
	dir, err := c.claim(ctx, draft)
	if err != nil {
		return err
	}
	defer dir.Close()
	p, err := c.spawn(dir, "initdb", "--username="+role, "--encoding=UTF8", "--locale=C",
		"--auth-local=trust", "--auth-host=reject", "--data-checksums")
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		_ = p.stop() // its work is thrown away
		return ctx.Err()
	case <-p.exited:
		if p.err != nil {
			return cmp.Or(c.checkPasswdEntry(), p.failure())
		}
	}
	if err := appendTuning(draft); err != nil {
		return err
	}
	// The commit point. Unlike os.Rename, the system call replaces an empty directory.
	if err := syscall.Rename(draft, c.dir); err != nil {
		return fmt.Errorf("moving the new database to %s: %w", c.dir, err)
	}
	parent, err := os.Open(filepath.Dir(c.dir))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

func appendTuning(dir string) error {
	f, err := os.OpenFile(filepath.Join(dir, "postgresql.conf"), os.O_WRONLY|os.O_APPEND|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(tuning)
	return errors.Join(err, f.Sync(), f.Close())
}
