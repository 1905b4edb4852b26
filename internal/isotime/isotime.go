// Package isotime reads the ISO 8601 times of delegations, which tokens carry too.
package isotime

import "time"

// Parse reads a calendar date and time, basic or extended, with any fraction of a second, and gives it in UTC.
// It demands an offset: without one the time is local to a place that the document does not name.
func Parse(text string) (time.Time, bool) {
	for _, clock := range []string{"2006-01-02T15:04:05", "2006-01-02T15:04", "20060102T150405", "20060102T1504"} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
			t, err := time.Parse(clock+zone, text)
			if t = t.UTC(); err == nil && t.Year() > 1 && t.Year() <= 9999 { // so it is never zero, and RFC 3339 can write it
				return t, true
			}
		}
	}
	return time.Time{}, false
}
