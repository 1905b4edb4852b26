//go:build deploy

package deploy_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

// boot starts systemd in a container that has no network but its own loopback, and shows it packages as /packages.
// It returns root's shell there.
func boot(t *testing.T, packages string) shell {
	root := t.TempDir()
	run(t, exec.Command("tar", "-C", root, "-xf", machineRoot(t)))
	nspawn := harness.Start(t, exec.Command("systemd-nspawn", "--boot", "--directory", root, "--machine", "agentroot-test",
		"--private-network", "--register=no", "--keep-unit", "--console=pipe", "--link-journal=no", "--bind-ro", packages+":/packages"))

	var systemd string
	harness.Eventually(t, "systemd", func() error {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Cmd.Process.Pid))
		systemd = strings.TrimSpace(string(children))
		if _, err := os.Stat("/proc/" + systemd + "/root/run/dbus/system_bus_socket"); err != nil {
			return fmt.Errorf("%w\n%s", err, nspawn.Output())
		}
		return nil
	})
	sh := shell(func(script string) *exec.Cmd {
		cmd := exec.Command("nsenter", "--all", "--target", systemd, "sh", "-ec", "cd /root\n"+script)
		cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "DEBIAN_FRONTEND=noninteractive"}
		return cmd
	})
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := sh("journalctl --no-pager --lines 40 --unit agentroot").CombinedOutput()
			t.Logf("%s", journal)
		}
	})
	sh.await(t, "systemctl is-active multi-user.target")
	return sh
}
