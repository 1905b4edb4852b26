package harness

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Registry is a `registry serve` process.
type Registry struct {
	*Process
	URL     string
	DataDir string
	Admin   string
	// Launcher, if set, is the command under which Start runs the program.
	Launcher []string
	// Build has the programs that Start and Ctl run. To upgrade, change it between Stop and Start.
	Build Build

	args []string
}

// Serve starts a registry on a free port, and waits until it serves.
func Serve(t T, dataDir string, args ...string) *Registry {
	t.Helper()
	return Checkout.Serve(t, dataDir, args...)
}

// Serve starts this build's registry on a free port, and waits until it serves.
func (b Build) Serve(t T, dataDir string, args ...string) *Registry {
	t.Helper()
	r := newRegistry(t, dataDir, args)
	r.Build = b
	r.Start(t)
	return r
}

// Replica starts another replica of r, which must have been given --database-url. args replace r's of the same name.
func (r *Registry) Replica(t T, args ...string) *Registry {
	t.Helper()
	replica := newRegistry(t, t.TempDir(), slices.Concat(
		[]string{"--public-url", r.URL, "--master-key-file", filepath.Join(r.DataDir, "master.key")}, r.args[4:], args))
	replica.Admin = r.Admin
	replica.Build = r.Build
	replica.Start(t)
	return replica
}

func newRegistry(t T, dataDir string, args []string) *Registry {
	address := FreeAddress(t)
	return &Registry{URL: "http://" + address, DataDir: dataDir, args: append([]string{"--listen", address, "--data-dir", dataDir}, args...)}
}

// Start starts the registry again, on the same port, after Stop or Kill. args are added for this start alone.
func (r *Registry) Start(t T, args ...string) {
	t.Helper()
	command := slices.Concat(r.Launcher, []string{r.Build.Program(t, "registry"), "serve"}, r.args, args)
	r.Process = Start(t, exec.Command(command[0], command[1:]...))
	r.await(t, func() error {
		if !strings.Contains(r.Output(), "is serving at") {
			return errors.New(r.Output())
		}
		return nil
	})
	if admin, err := os.ReadFile(filepath.Join(r.DataDir, "admin.credential")); err == nil {
		r.Admin = strings.TrimSpace(string(admin))
	}
}

// Ctl returns a registryctl command for this registry, as its admin.
func (r *Registry) Ctl(t T, args ...string) *exec.Cmd {
	t.Helper()
	return r.Build.Ctl(t, r, args...)
}

// Ctl returns a command of this build's registryctl for r, which may run another build, as r's admin.
func (b Build) Ctl(t T, r *Registry, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(b.Program(t, "registryctl"), args...)
	cmd.Env = append(os.Environ(), "REGISTRY_URL="+r.URL, "REGISTRY_CREDENTIAL="+r.Admin)
	return cmd
}
