package trust

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/registry/internal/input"
)

// A workload's name is a template filled in with claims. Two sets of values never give one name, because:
//   - a value is written in characters that are never separators, in a way that can be read back;
//   - between two separators there is at most one value;
//   - no name holds an upper-case letter, so ignoring case joins none.

// maxWorkload leaves room in an agent's id for the instance's part.
const maxWorkload = 230

// A segment is a part of a template, up to and including the next separator.
type segment struct {
	before, pointer, after string // only before is set if it holds no claim
	separator              string // empty at the end
}

var segmentForm = regexp.MustCompile(`^([a-z0-9_-]*)(?:\{([^{}]*)\}([a-z0-9_-]*))?([.:]|$)`)

func parseTemplate(template string) (segments []segment, err error) {
	if template == "" || !ruleName.MatchString(template[:1]) || len(template) > 1024 {
		return nil, errors.New("must be a name that starts with a lower-case letter or a digit, with claims in braces, such as ci.{/repository_id}")
	}
	for rest := template; ; {
		m := segmentForm.FindStringSubmatch(rest)
		switch {
		case m == nil:
			return nil, errors.New("may hold lower-case letters, digits, _ and -, and claims in braces, with . or : between any two claims")
		case strings.Contains(m[0], "{") && !validPointer(m[2]):
			return nil, fmt.Errorf("has {%.100s}, which is not a JSON Pointer: start it with /", m[2])
		}
		segments = append(segments, segment{before: m[1], pointer: m[2], after: m[3], separator: m[4]})
		if m[4] == "" {
			return segments, nil
		}
		rest = rest[len(m[0]):]
	}
}

// fill returns the workload that claims stand for.
func fill(template string, claims Claims) (string, error) {
	segments, err := parseTemplate(template)
	if err != nil {
		return "", err
	}
	var name strings.Builder
	for _, s := range segments {
		name.WriteString(s.before)
		if s.pointer != "" {
			v := valueOf(claims.at(s.pointer))
			if v.text == "" || v.kind == kindBoolean {
				return "", fmt.Errorf("its name needs %s, and the token has no text or whole number there", s.pointer)
			}
			name.WriteString(spell(v))
		}
		name.WriteString(s.after + s.separator)
	}
	if name.Len() > maxWorkload {
		return "", fmt.Errorf("its name would be longer than %d characters", maxWorkload)
	}
	return name.String(), input.NoCredential("its name", name.String()) // no request could name it, not even to revoke it
}

// spell keeps lower-case letters, digits and -, and writes any other byte as _ and two hex digits.
// A number starts with _n, so that it differs from the string of its digits.
func spell(v value) string {
	if v.kind == kindNumber {
		return "_n" + v.text
	}
	var out strings.Builder
	for _, b := range []byte(v.text) {
		if ('a' <= b && b <= 'z') || ('0' <= b && b <= '9') || b == '-' {
			out.WriteByte(b)
		} else {
			fmt.Fprintf(&out, "_%02x", b)
		}
	}
	return out.String()
}

// overlap reports whether two templates might give one name. A name is a template that gives only itself.
func overlap(first, second string) bool {
	a, errA := parseTemplate(first)
	b, errB := parseTemplate(second)
	if errA != nil || errB != nil || len(a) != len(b) {
		return false
	}
	for i := range a {
		if a[i].separator != b[i].separator || (!a[i].covers(b[i]) && !b[i].covers(a[i])) {
			return false
		}
	}
	return true
}

// covers reports whether s might give what other gives. Where both hold a claim, it must be asked both ways.
func (s segment) covers(other segment) bool {
	switch {
	case s.pointer == "":
		return other.pointer == "" && s.before == other.before
	case other.pointer == "":
		return strings.HasPrefix(other.before, s.before) && strings.HasSuffix(other.before, s.after)
	}
	return strings.HasPrefix(other.before, s.before) && (strings.HasSuffix(other.after, s.after) || strings.HasSuffix(s.after, other.after))
}
