package aaip

import (
	"time"

	"github.com/agentroot/agentroot/internal/isotime"
)

func parseTime(field, text string) (time.Time, error) {
	t, ok := isotime.Parse(text)
	if !ok {
		return t, malformed(field, "must be an ISO 8601 time with Z or an offset, such as 2030-01-31T12:00:00Z")
	}
	return t, nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }
