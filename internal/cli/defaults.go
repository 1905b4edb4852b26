package cli

import (
	"os"
	"path/filepath"
	"runtime/debug"
)

// DefaultListen is where a registry listens, and where registryctl looks for one, unless told otherwise.
const DefaultListen = "127.0.0.1:8420"

// The files in the data directory by which registryctl finds the local registry.
const (
	AdminCredentialFile = "admin.credential"
	URLFile             = "url" // one line, written by a running registry
)

// version is set by -ldflags "-X github.com/agentroot/agentroot/internal/cli.version=…".
var version string

// Version names this build.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// DefaultDataDir returns agentroot in the user's state directory. Root, and a user without a home,
// get /var/lib/agentroot.
func DefaultDataDir() string {
	home, _ := os.UserHomeDir() // empty where there is none
	return dataDir(os.Geteuid(), os.Getenv("XDG_STATE_HOME"), home)
}

func dataDir(uid int, state, home string) string {
	switch {
	case uid != 0 && filepath.IsAbs(state):
		return filepath.Join(state, "agentroot")
	case uid != 0 && home != "":
		return filepath.Join(home, ".local", "state", "agentroot")
	default:
		return "/var/lib/agentroot"
	}
}
