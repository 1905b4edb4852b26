//go:build deploy

package deploy_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// cached returns the path of a file that is slow to make, and stays until `make clean`.
func cached(t *testing.T, name string, build func(path string)) string {
	dir := filepath.Join(checkout, ".tools", "deploy")
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); err != nil {
		ok(t, os.MkdirAll(dir, 0o755))
		draft := filepath.Join(dir, "draft-"+name)
		build(draft)
		ok(t, os.Rename(draft, path))
	}
	return path
}

// debianRoot returns a tar of a minimal Debian.
func debianRoot(t *testing.T, name, suite string, options ...string) string {
	return cached(t, name+".tar", func(path string) {
		run(t, exec.Command("mmdebstrap", append(options, "--quiet", "--variant=minbase", suite, path)...))
	})
}

// machineRoot is this machine's release of Debian, so that it runs the programs that are built here.
// It has the package's dependencies, what the production guide asks for, and the C compiler of Go's image.
func machineRoot(t *testing.T) string {
	suite := here("").run(t, `. /etc/os-release; echo "$VERSION_CODENAME"`)
	return debianRoot(t, "host-"+suite, suite, "--include=systemd,systemd-sysv,dbus,postgresql,cron,curl,ca-certificates,gcc,libc6-dev,make")
}
