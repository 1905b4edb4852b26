package aip

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFindContainer(t *testing.T) {
	const uid = "0f3b6c1e-7a2d-4e5f-9b8c-1d2e3f4a5b6c"
	id, outer := strings.Repeat("ab12", 16), strings.Repeat("cd34", 16)
	slice := "kubepods-burstable-pod" + strings.ReplaceAll(uid, "-", "_") + ".slice"
	mount := func(source, point string) string {
		return "1 0 0:1 / / rw - overlay overlay upperdir=/overlay2/" + outer + "/diff\n2 1 8:1 " + source + " " + point + " rw - ext4 /dev/sda1 rw\n"
	}
	for _, c := range []struct{ name, cgroup, mounts, container, pod string }{
		{"no files", "", "", "", ""},
		{"host", "0::/user.slice/session-2.scope\n", mount("/", "/var/lib/docker/containers/"+id+"/mounts/shm"), "", ""},
		{"node", "0::/system.slice/x.service\n", mount("/var/lib/kubelet/pods/"+uid+"/volumes/a", "/mnt/a"), "", ""},
		{"docker v1", "13:rdma:/\n12:pids:/docker/" + id + "\n", "", id, ""},
		{"docker v2", "0::/system.slice/docker-" + id + ".scope\n", "", id, ""},
		{"podman", "0::/machine.slice/libpod-" + id + ".scope/container\n", "", id, ""},
		{"nested", "1:cpu:/docker/" + outer + "/docker/" + id + "\n", "", id, ""},
		{"kubernetes v1", "3:cpu:/kubepods/burstable/pod" + uid + "/" + id + "\n", "", id, uid},
		{"kubernetes v2", "0::/kubepods.slice/" + slice + "/cri-containerd-" + id + ".scope\n", "", id, uid},
		{"containerd with colons", "1:cpu:/system.slice/containerd.service/" + slice + ":cri-containerd:" + id + "\n", "", id, uid},
		{"docker in a namespace", "0::/\n", mount("/var/lib/docker/containers/"+id+"/hostname", "/etc/hostname"), id, ""},
		{"podman in a namespace", "0::/\n", mount("/containers/overlay-containers/"+id+"/userdata/hosts", "/etc/hosts"), id, ""},
		{"pod in a namespace", "0::/\n", mount("/var/lib/kubelet/pods/"+uid+"/etc-hosts", "/etc/hosts"), "", uid},
	} {
		if container, pod := findContainer(c.cgroup, c.mounts); container != c.container || pod != c.pod {
			t.Errorf("%s: got container %q and pod %q", c.name, container, pod)
		}
	}
}

func TestGatherBinding(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	b, err := GatherBinding("sub/../policy.yaml")
	if err != nil || b.ProcessID != int64(os.Getpid()) || b.PolicyPath != filepath.Join(dir, "policy.yaml") || b.Hostname == "" {
		t.Errorf("got %+v, %v", b, err)
	}
	if _, err := GatherBinding(""); err == nil {
		t.Error("a binding without a policy path was made")
	}
	if got := normalHost("Node-1.Example.COM.\n"); got != "node-1.example.com" {
		t.Errorf("the host is %q", got)
	}
}

func FuzzFindContainer(f *testing.F) {
	f.Add("0::/docker/"+strings.Repeat("a", 64), "1 2 3 /pods/"+strings.Repeat("b", 32)+"/x /etc/hosts rw")
	f.Fuzz(func(t *testing.T, cgroup, mounts string) {
		container, pod := findContainer(cgroup, mounts)
		if strings.Trim(container+pod, "0123456789abcdef-") != "" || len(container)%64 != 0 || !strings.Contains(cgroup+mounts, container) {
			t.Fatalf("got container %q and pod %q", container, pod)
		}
	})
}
