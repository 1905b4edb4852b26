package policy

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/wire"
)

// overrides are headers from which some frameworks take a request's method or path.
// gunicorn cuts SCRIPT_NAME off the path for any caller on loopback, as the guard is. deploy/nginx.conf lists them too.
var overrides = []string{
	"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url", "x-script-name", "script-name", "path-info",
}

var escape = regexp.MustCompile(`%(?:[0-9a-fA-F]{2}|[uU][0-9a-fA-F]{4})`)

var endOfName = regexp.MustCompile(`\[|%5[bB]|%00`)

func ambiguous(detail string) *Refusal {
	return &Refusal{Status: http.StatusBadRequest, Code: "ambiguous_request", Detail: detail}
}

// checkTarget refuses a request whose method or path a service might take for another, where a rule names one.
func (p *Policy) checkTarget(r *http.Request) *Refusal {
	if !slices.ContainsFunc(p.rules, func(rule *Rule) bool { return rule.path.given() || rule.methods != nil }) {
		return nil
	}
	for name := range r.Header {
		if slices.Contains(overrides, wire.PlainName(name)) {
			return ambiguous("the header " + name + " may change what the service does: send the real method and path")
		}
	}
	if overridesMethod(r.URL.RawQuery) {
		return ambiguous("the query's _method may change what the service does: send the real method")
	}
	if strings.Contains(strings.ToLower(r.URL.RawPath), "%2f") {
		return ambiguous("the path has an encoded slash, which services read in different ways: leave it out")
	}
	if fault := pathFault(r.URL.Path); fault != "" {
		return ambiguous("the path " + fault + ", which services read in different ways: send it in its plain form")
	}
	return nil
}

// overridesMethod splits the query itself, since Go's parser drops pairs that others read: all of them, if there are many.
// PHP reads a dot in a name as an underscore, ends a name at a bracket or a NUL, and leaves a bad escape as it is.
func overridesMethod(query string) bool {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		if end := endOfName.FindStringIndex(name); end != nil {
			name = name[:end[0]]
		}
		name, _ = url.QueryUnescape(name) // with a bad escape in this part, it is no _method
		if name = strings.TrimSpace(name); name == "_method" || name == ".method" {
			return true
		}
	}
	return false
}

// pathFault says what keeps a decoded path from having one meaning.
func pathFault(path string) string {
	folded := fold(path)
	switch {
	case !strings.HasPrefix(path, "/"):
		return "does not start with a slash"
	case !utf8.ValidString(path) || strings.ContainsFunc(path, unicode.IsControl):
		return "has a control character or is not UTF-8"
	case strings.ContainsAny(folded, `\;?#`):
		return `has one of \ ; ? #`
	case strings.Count(folded, "/") != strings.Count(path, "/"):
		return "has a character that stands for a slash"
	case strings.Contains(path, "//"):
		return "has two slashes in a row"
	case strings.Contains(folded, "%") && escape.MatchString(folded):
		return "is encoded twice"
	}
	for segment := range strings.SplitSeq(folded, "/") {
		if segment != "" && trim(segment) == "" {
			return "has a segment of dots or spaces"
		}
	}
	return ""
}
