// Package timing holds what the server and the SDK share about time.
package timing

import (
	"context"
	"time"
)

// Skew is how far two clocks may differ while both count as right.
const Skew = 30 * time.Second

// Pause waits for d or for the end of ctx, and reports whether ctx is still live.
func Pause(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err() == nil
}
