package harness

import (
	"io/fs"
	"os"
	"os/exec"
)

// NodeProject copies project into a new directory, installs what its package.json names, and returns the directory.
func NodeProject(t T, project fs.FS) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.CopyFS(dir, project); err != nil {
		t.Fatalf("%v", err)
	}
	cmd := exec.Command("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock", "--prefer-offline")
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("npm install: %v\n%s", err, out)
	}
	return dir
}
