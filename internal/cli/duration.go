package cli

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

const day = 24 * time.Hour

var leadingDays = regexp.MustCompile(`^([0-9.]+)d([0-9].*)?$`)

// Duration is a time.Duration that also has days, as in 7d and 1d12h. It is never negative.
type Duration time.Duration

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	days, rest := "0", strings.TrimSpace(string(text))
	if m := leadingDays.FindStringSubmatch(rest); m != nil {
		days, rest = m[1], "0s"+m[2]
	}
	perHour, errDays := time.ParseDuration(days + "h")
	extra, errRest := time.ParseDuration(rest)
	if errDays != nil || errRest != nil || extra < 0 || perHour > (math.MaxInt64-extra)/24 {
		return fmt.Errorf("%q is not a duration: write it like 90s, 15m, 12h, 7d or 1d12h", text)
	}
	*d = Duration(perHour*24 + extra)
	return nil
}

// String writes d in the shortest form that UnmarshalText reads.
func (d Duration) String() string {
	days, rest := time.Duration(d)/day, time.Duration(d)%day
	text := rest.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	text = strings.Replace(text, "h0m", "h", 1)
	switch {
	case days == 0:
		return text
	case rest == 0:
		return fmt.Sprintf("%dd", days)
	default:
		return fmt.Sprintf("%dd%s", days, text)
	}
}
