// Package hsmtest gives tests real SoftHSM tokens.
package hsmtest

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/agentroot/agentroot/hsm"
)

var modulePatterns = []string{
	"/usr/lib/softhsm/libsofthsm2.so",
	"/usr/lib/*/softhsm/libsofthsm2.so",
	"/usr/lib64/pkcs11/libsofthsm2.so",
	"/usr/local/lib/softhsm/libsofthsm2.so",
	"/opt/homebrew/lib/softhsm/libsofthsm2.so",
}

// SoftHSM has one configuration for a process, so all tokens are in one directory, root/tokens.
var shared struct {
	sync.Mutex
	root string
	dirs map[string]string // each token's directory, by label
}

// Token makes a new token. It sets SOFTHSM2_CONF, so child processes that inherit the environment
// after the call can use the token too.
func Token(t testing.TB) hsm.TokenConfig {
	t.Helper()
	// A loaded machine must not pass for a token that is down.
	module, err := Module()
	must(t, err)
	cfg := hsm.TokenConfig{Module: module, Label: "test-" + rand.Text()[:12], PIN: "pin-" + rand.Text(), Timeout: 20 * time.Second}
	root := root(t)

	// The token is made apart and moved in, so that no other process sees half of one.
	staging := filepath.Join(root, cfg.Label)
	cmd := exec.Command("softhsm2-util", "--init-token", "--free", "--label", cfg.Label, "--pin", cfg.PIN, "--so-pin", rand.Text())
	cmd.Env = append(os.Environ(), "SOFTHSM2_CONF="+configure(t, staging))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("softhsm2-util: %v\n%s", err, out)
	}
	made, err := os.ReadDir(filepath.Join(staging, "tokens"))
	if err != nil || len(made) != 1 {
		t.Fatalf("softhsm2-util made %d tokens: %v", len(made), err)
	}
	dir := filepath.Join(root, "tokens", made[0].Name())
	must(t, os.Rename(filepath.Join(staging, "tokens", made[0].Name()), dir))
	shared.Lock()
	defer shared.Unlock()
	shared.dirs[cfg.Label] = dir
	return cfg
}

// Dir returns the directory of the token's files.
func Dir(cfg hsm.TokenConfig) string {
	shared.Lock()
	defer shared.Unlock()
	return shared.dirs[cfg.Label]
}

// Cleanup removes the files of all tokens. Call it at the end of TestMain.
func Cleanup() {
	shared.Lock()
	defer shared.Unlock()
	if err := os.RemoveAll(shared.root); err != nil {
		fmt.Fprintln(os.Stderr, "hsmtest:", err)
	}
	shared.root = ""
}

// Module returns the path of SoftHSM's library.
func Module() (string, error) {
	for _, pattern := range modulePatterns {
		if paths, _ := filepath.Glob(pattern); len(paths) > 0 {
			return paths[0], nil
		}
	}
	return "", errors.New("SoftHSM was not found: install it (apt install softhsm2; dnf install softhsm; brew install softhsm)")
}

func root(t testing.TB) string {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	if shared.root == "" {
		dir, err := os.MkdirTemp("", "hsmtest-")
		must(t, err)
		must(t, os.Setenv("SOFTHSM2_CONF", configure(t, dir)))
		shared.root, shared.dirs = dir, map[string]string{}
	}
	return shared.root
}

// configure makes dir/tokens, and returns a configuration file that names it.
func configure(t testing.TB, dir string) string {
	t.Helper()
	tokens, file := filepath.Join(dir, "tokens"), filepath.Join(dir, "softhsm2.conf")
	must(t, os.MkdirAll(tokens, 0o700))
	must(t, os.WriteFile(file, []byte("directories.tokendir = "+tokens+"\nlog.level = ERROR\n"), 0o600))
	return file
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
