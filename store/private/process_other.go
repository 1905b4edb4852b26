//go:build !linux

package private

import (
	"os"
	"syscall"
)

// inheritedPath names dir for a child. Without Linux's /proc, its account must be able to reach it.
func inheritedPath(dir *os.File) string { return dir.Name() }

// stopWithParent does nothing here: the next start stops a server that was left behind.
func stopWithParent(*syscall.SysProcAttr) {}
