package isotime

import (
	"strings"
	"testing"
	"time"
)

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"2030-01-31T12:00:00Z", "2030-01-31T12:00:00.123456+05:30", "20300131T1200-08", "2030-01-31T12:00", "9999-12-31T23:59:59-01:00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, ok := Parse(text)
		want, err := time.Parse(time.RFC3339, text)
		if year := want.UTC().Year(); err == nil && year > 1 && year <= 9999 && !got.Equal(want) {
			t.Fatalf("%q is %v in RFC 3339, and is read as %v", text, want, got)
		}
		if !ok {
			return
		}
		_, clock, _ := strings.Cut(text, "T")
		if again, _ := Parse(got.Format(time.RFC3339Nano)); !again.Equal(got) || got.IsZero() || !strings.ContainsAny(clock, "Z+-") {
			t.Fatalf("%q is read as %v, and that as %v", text, got, again)
		}
	})
}
