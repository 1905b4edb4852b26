package private

import (
	"os"
	"syscall"
)

// inheritedPath names dir for a child that has it as its first extra file. This way in does not
// pass through the parent directories, so they, and the secrets in them, stay closed to the child.
func inheritedPath(*os.File) string { return "/proc/self/fd/3" }

// stopWithParent has the kernel shut the server down if the registry is killed.
func stopWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGINT }
