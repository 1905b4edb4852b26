//go:build deploy

package deploy_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// A container is the directory that runc has its settings and its state in.
type container string

var containerName = fmt.Sprint("agentroot-test-", os.Getpid())

// container sets the image up as the Compose file does: a read-only root, no capabilities, and a volume for the data directory.
// Its network is its own loopback, and the database's socket is in /mnt.
func (i image) container(t *testing.T, sockets string, env ...string) container {
	type object = map[string]any
	var uid, gid int
	_, err := fmt.Sscanf(i.User, "%d:%d", &uid, &gid)
	ok(t, err)
	bundle := t.TempDir()
	volume := filepath.Join(bundle, "volume")
	run(t, exec.Command("cp", "-a", filepath.Join(i.root, "var/lib/agentroot"), volume)) // as Docker fills a new volume
	config, err := json.Marshal(object{
		"ociVersion": "1.0.2",
		"root":       object{"path": i.root, "readonly": true},
		"process": object{
			"user":            object{"uid": uid, "gid": gid},
			"args":            append(i.Entrypoint, i.Cmd...),
			"env":             append(i.Env, env...),
			"cwd":             "/",
			"capabilities":    object{},
			"noNewPrivileges": true,
		},
		"mounts": []object{
			{"destination": "/proc", "type": "proc", "source": "proc"},
			{"destination": "/dev", "type": "tmpfs", "source": "tmpfs"},
			{"destination": "/mnt", "source": sockets, "options": []string{"bind", "ro"}},
			{"destination": "/var/lib/agentroot", "source": volume, "options": []string{"bind"}},
		},
		"linux": object{"namespaces": []object{{"type": "mount"}, {"type": "pid"}, {"type": "network"}, {"type": "ipc"}}},
	})
	ok(t, err)
	ok(t, os.WriteFile(filepath.Join(bundle, "config.json"), config, 0o600))
	return container(bundle)
}

func (c container) run() *exec.Cmd {
	return exec.Command("runc", "--root", string(c), "run", "--bundle", string(c), containerName)
}

func (c container) exec(script string) *exec.Cmd {
	return exec.Command("runc", "--root", string(c), "exec", "--cwd", "/var/lib/agentroot", containerName, "sh", "-ec", script)
}
