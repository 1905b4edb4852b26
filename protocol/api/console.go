package api

import "time"

// ConsoleLink is the answer of POST /v1/console/links. It signs one browser in as the caller, once.
type ConsoleLink struct {
	// URL has its secret in the fragment, which browsers send to no server.
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}
