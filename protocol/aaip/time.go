package aaip

import "time"

// parseTime reads an ISO 8601 calendar date and time, basic or extended, with any fraction of a second.
// It demands an offset: without one the time is local to a place that the document does not name.
func parseTime(field, text string) (time.Time, error) {
	for _, clock := range []string{"2006-01-02T15:04:05", "2006-01-02T15:04", "20060102T150405", "20060102T1504"} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
			t, err := time.Parse(clock+zone, text)
			if t = t.UTC(); err == nil && t.Year() > 1 && t.Year() <= 9999 { // so it is never zero, and RFC 3339 can write it
				return t, nil
			}
		}
	}
	return time.Time{}, malformed(field, "must be an ISO 8601 time with Z or an offset, such as 2030-01-31T12:00:00Z")
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }
