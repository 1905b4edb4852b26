package console

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/terminal"
)

const day = 24 * time.Hour

// number groups the thousands of an integer, of whichever type a template has.
func number(n any) string {
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

// short abbreviates a kid or a thumbprint.
func short(id string) string { return id[:min(len(id), 10)] }

func relative(t, now time.Time) string {
	switch d := t.Sub(now); {
	case d >= time.Minute:
		return "in " + roughly(d)
	case d > 0:
		return "within a minute"
	case d > -time.Minute:
		return "just now"
	default:
		return roughly(d.Abs()) + " ago"
	}
}

func roughly(d time.Duration) string {
	switch {
	case d < time.Minute:
		return count(int64(d/time.Second), "second")
	case d < time.Hour:
		return count(int64(d.Round(time.Minute)/time.Minute), "minute")
	case d < 2*day:
		return count(int64(d.Round(time.Hour)/time.Hour), "hour")
	}
	return count(int64(d.Round(day)/day), "day")
}

// A phrase is a run of a sentence, in ordinary type or as code.
type phrase struct {
	Text string
	Code bool
}

// prose turns one of the registry's messages into a sentence, with what it has in backquotes as code.
func prose(message string) (phrases []phrase) {
	message = terminal.Safe(strings.TrimSuffix(message, ".")) + "."
	first, size := utf8.DecodeRuneInString(message)
	for i, text := range strings.Split(string(unicode.ToUpper(first))+message[size:], "`") {
		phrases = append(phrases, phrase{text, i%2 == 1})
	}
	return phrases
}
