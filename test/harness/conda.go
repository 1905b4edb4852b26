package harness

import (
	"os"
	"os/exec"
	"path/filepath"
)

// CondaForge installs a package of conda-forge, such as "traefik=3.7.1", and returns the directory that has its bin/.
// It stays under .tools until `make clean`.
func CondaForge(t T, spec string) string {
	t.Helper()
	checkout := filepath.Dir(Run(t, "", exec.Command("go", "env", "GOMOD")))
	dir := filepath.Join(checkout, ".tools", "conda", spec)
	finished := filepath.Join(dir, "finished")
	if _, err := os.Stat(finished); err == nil {
		return dir
	}
	OK(t, os.RemoveAll(dir)) // what an interrupted run left
	CondaForgeInto(t, dir, spec)
	OK(t, os.WriteFile(finished, nil, 0o644))
	return dir
}

// CondaForgeInto installs a package of conda-forge in a new directory, whose path is written into its programs.
func CondaForgeInto(t T, dir, spec string) {
	t.Helper()
	Run(t, "", exec.Command("micromamba", "create", "-y", "-p", dir, "--override-channels", "-c", "conda-forge", spec))
}
