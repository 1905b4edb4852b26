package aip

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// GatherBinding describes the calling process. It is the only function here that asks the system anything.
// The container and the pod are empty where there is none, or where the system does not tell.
func GatherBinding(policyPath string) (Binding, error) {
	if policyPath == "" {
		return Binding{}, errors.New("a binding needs the path of the policy file")
	}
	absolute, err := filepath.Abs(policyPath)
	if err != nil {
		return Binding{}, fmt.Errorf("the policy's absolute path is not known: %w", err)
	}
	host, err := os.Hostname()
	if err != nil {
		return Binding{}, fmt.Errorf("the host's name is not known: %w", err)
	}
	// Only Linux has these files.
	cgroup, _ := os.ReadFile("/proc/self/cgroup")
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	container, pod := findContainer(string(cgroup), string(mounts))
	return Binding{int64(os.Getpid()), absolute, normalHost(host), container, pod}, nil
}

func normalHost(name string) string {
	return strings.TrimSuffix(strings.ToLower(strings.TrimSpace(name)), ".")
}

const podUID = `([0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}|[0-9a-f]{32})` // the second form is a static pod's

var (
	// The greedy start finds the innermost of nested containers.
	cgroupContainer = regexp.MustCompile(`(?m)^.*[/:-]([0-9a-f]{64})(?:\.scope)?(?:/.*)?$`)
	cgroupPod       = regexp.MustCompile(`(?m)^.*[/-]pod` + podUID + `(?:\.slice|/|$)`)
	// A mountinfo line has the source in its fourth field, and the mount point in its fifth. A host sees
	// all its containers' mounts too, but not at these points.
	mountContainer = regexp.MustCompile(`(?m)^(?:\S+ ){3}\S*[/-]containers/([0-9a-f]{64})/\S+ /etc/(?:hostname|hosts|resolv\.conf) `)
	mountPod       = regexp.MustCompile(`(?m)^(?:\S+ ){3}\S*/pods/` + podUID + `/\S+ /(?:etc/hosts|dev/termination-log) `)
)

// findContainer reads /proc/self/cgroup, of v1 or v2. A cgroup namespace leaves only "0::/" there, and
// then the files that the runtime mounted give the ids away.
func findContainer(cgroup, mountinfo string) (containerID, pod string) {
	find := func(inCgroup, inMounts *regexp.Regexp) string {
		if m := inCgroup.FindStringSubmatch(cgroup); m != nil {
			return m[1]
		}
		if m := inMounts.FindStringSubmatch(mountinfo); m != nil {
			return m[1]
		}
		return ""
	}
	// systemd writes a uid's dashes as underscores.
	return find(cgroupContainer, mountContainer), strings.ReplaceAll(find(cgroupPod, mountPod), "_", "-")
}
