package cli

import "runtime"

// CalmCollector lets that many more bytes of garbage gather between collections, until release is called.
// A server's live heap is a few megabytes, so under load the collector would otherwise run all the time.
func CalmCollector(bytes int) (release func()) {
	ballast := make([]byte, bytes) // it is never touched, so it takes no memory itself
	return func() { runtime.KeepAlive(ballast) }
}
