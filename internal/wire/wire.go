// Package wire has the rules by which a path or a header's name can change between a client and a service.
package wire

import (
	"net/url"
	"regexp"
	"strings"
)

var notInPaths = regexp.MustCompile(`[^\w%/.~!$&'()*+,;=:@\[\]-]`)

// RawPath returns u's with the bytes encoded that a path may not hold. At one such byte, Go would encode
// the whole path anew, and %2F would come out as a slash.
func RawPath(u *url.URL) string { return notInPaths.ReplaceAllStringFunc(u.RawPath, url.PathEscape) }

// EscapedPath is u's method of that name, but keeps a %2F whatever else the path holds.
func EscapedPath(u *url.URL) string {
	return (&url.URL{Path: u.Path, RawPath: RawPath(u)}).EscapedPath()
}

// PlainName returns a header's name in lower case, with a hyphen for each sign. CGI and its heirs,
// such as WSGI and PHP, cannot tell X_Agent_Id or X.Agent.Id from X-Agent-Id.
func PlainName(name string) string {
	return strings.Map(func(r rune) rune {
		if otherSign(r) {
			return '-'
		}
		return r
	}, strings.ToLower(name))
}

// OfAgent reports whether a header is one of X-Agent-*, in any spelling.
func OfAgent(name string) bool {
	return len(name) >= 8 && strings.EqualFold(name[2:7], "agent") && PlainName(name[:8]) == "x-agent-"
}

// Disguised reports whether a header is another spelling of one that a guard sets or judges.
func Disguised(name string) bool {
	if !strings.ContainsFunc(name, otherSign) {
		return false
	}
	plain := PlainName(name)
	return OfAgent(name) || strings.HasPrefix(plain, "x-forwarded-") || strings.HasPrefix(plain, "content-")
}

func otherSign(r rune) bool {
	return r != '-' && (r < '0' || r > '9') && (r < 'A' || r > 'Z') && (r < 'a' || r > 'z')
}
