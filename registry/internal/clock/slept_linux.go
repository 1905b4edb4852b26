package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// slept returns how long the machine has been suspended since it booted.
func slept() time.Duration {
	var awake, all unix.Timespec
	// In this order, a pause between the two calls can only make the result too small.
	if unix.ClockGettime(unix.CLOCK_BOOTTIME, &all) != nil || unix.ClockGettime(unix.CLOCK_MONOTONIC, &awake) != nil {
		return 0
	}
	return time.Duration(all.Nano() - awake.Nano())
}
