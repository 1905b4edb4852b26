package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/registry"
)

const (
	// servedFile marks a data directory that has served a registry.
	servedFile = "served"
	// memoryFile holds the furthest state that this replica has served.
	memoryFile = "highest-version"
	// draftCredential holds the first admin credential until the database is known to have it.
	draftCredential = cli.AdminCredentialFile + ".new"
)

// A dataDir keeps a registry from ever making a new root by accident.
type dataDir string

func (d dataDir) path(name string) string { return filepath.Join(string(d), name) }

func (d dataDir) has(name string) bool {
	_, err := os.Lstat(d.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (d dataDir) write(name, line string) error {
	if err := textfile.Replace(d.path(name), []byte(line+"\n"), 0o600); err != nil {
		return err
	}
	return d.giveToService(name)
}

func (d dataDir) hasServed() bool { return d.has(servedFile) || d.has(cli.AdminCredentialFile) }

func (d dataDir) errVanished() error {
	return fmt.Errorf("%s has served a registry, and its database is gone or empty: check --database-url, or restore a backup "+
		"with `registry restore`; to start over with a new root, use an empty --data-dir", d)
}

// settle finishes a first start, also one that a crash interrupted. It reports whether this was one.
func (d dataDir) settle(ctx context.Context, r *registry.Registry) (first bool, err error) {
	if d.has(draftCredential) {
		secret, err := textfile.ReadSecret(d.path(draftCredential))
		if err != nil {
			return false, err
		}
		_, err = r.Authenticate(ctx, secret)
		if first = err == nil; first {
			err = d.write(cli.AdminCredentialFile, secret)
		} else if registry.Explain(err).Kind == registry.Unauthenticated { // that start never committed
			err = nil
		}
		if err != nil {
			return false, err
		}
		if err := os.Remove(d.path(draftCredential)); err != nil {
			return false, err
		}
	}
	if !d.has(servedFile) {
		err = d.write(servedFile, r.Config().Issuer)
	}
	return first, err
}
