//go:build !linux

package clock

import "time"

// slept is not known here, so waking from sleep counts as a jump.
func slept() time.Duration { return 0 }
