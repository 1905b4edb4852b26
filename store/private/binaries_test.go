package private

import (
	"os"
	"path/filepath"
	"testing"
)

func TestChoosingBinaries(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for dir, version := range map[string]string{"path": "14.2", "lib/9": "9.6.24", "lib/17": "17beta1 (Debian)", "lib/16": "16.1", "lib/18": "18.0"} {
		dir = filepath.Join(root, dir)
		must(t, os.MkdirAll(dir, 0o700))
		for _, name := range []string{"postgres", "initdb"} {
			must(t, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\necho 'postgres (PostgreSQL) "+version+"'\n"), 0o700))
		}
	}
	must(t, os.Remove(filepath.Join(root, "lib/18/initdb")))
	packages := []string{filepath.Join(root, "lib/*")}
	all := findInstallations([]string{filepath.Join(root, "path")}, packages)
	for _, c := range []struct {
		found         []installation
		version, want string
	}{
		{all, "", "path"},
		{all, "16", "lib/16"},
		{findInstallations(nil, packages), "", "lib/17"},
	} {
		if got, err := chooseInstallation(c.found, c.version); got != filepath.Join(root, c.want) {
			t.Errorf("version %q: got %s, %v; want %s", c.version, got, err, c.want)
		}
	}
	_, err = chooseInstallation(all, "15")
	expectError(t, err, "made by PostgreSQL 15", "16 in "+root, "postgresql-15")
	_, err = chooseInstallation(nil, "")
	expectError(t, err, "apt install postgresql", "dnf install", "brew install", "--database-url")
	_, err = Binary("pg_absent")
	expectError(t, err, "pg_absent", "apt install")
}
