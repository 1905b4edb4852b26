package console

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/agentroot/agentroot/protocol/api"
)

// FuzzBrowserInput gives one text to the readers of forms, queries and paths.
func FuzzBrowserInput(f *testing.F) {
	for _, seed := range []string{
		"reason=+a%20b&day=2030-01-31", "day=0001-01-01", "day=31.1.2030", "a=%c3&%a9", "a=%00", "a=1;b", "agents/a:b/revoke?x=1", "agents/a%2Fb//c", "../x",
	} {
		f.Add(seed)
	}
	c := &Console{origins: http.NewCrossOriginProtection(), cookie: "session"}
	f.Fuzz(func(t *testing.T, text string) {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			r := &Request{HTTP: &http.Request{Method: method, URL: &url.URL{RawQuery: text}}, Body: []byte(text)}
			if c.admit(r) == nil {
				checkValues(t, r)
			}
		}
		checkWayToSignIn(t, c, text)
	})
}

// checkValues wants text that PostgreSQL takes, and no date that passes for an absent one.
func checkValues(t *testing.T, r *Request) {
	for name := range r.values {
		value := r.value(name)
		if !utf8.ValidString(value) || strings.Contains(value, "\x00") {
			t.Fatalf("%q is let in as %q", value, name)
		}
		if day, err := r.date(name); err == nil && value != "" && (day.IsZero() || day.Format(time.DateOnly) != value) {
			t.Fatalf("the date %q is read as %v", value, day)
		}
	}
}

// checkWayToSignIn wants a browser without a session sent to the form from any page, behind any prefix.
func checkWayToSignIn(t *testing.T, c *Console, page string) {
	target, err := url.ParseRequestURI(home + page)
	if err != nil || strings.Contains(target.EscapedPath(), "/.") { // a browser resolves dot segments before it asks
		return
	}
	answer := httptest.NewRecorder()
	err = c.as(api.RoleReader, func(*Request) error {
		t.Fatalf("%q needs no session", page)
		return nil
	})(&Request{Writer: answer, HTTP: &http.Request{URL: target}})
	if err != nil {
		t.Fatal(err)
	}
	seen := &url.URL{Scheme: "https", Host: "registry.test", Path: "/prefix" + target.Path, RawPath: "/prefix" + target.EscapedPath()}
	if to, err := seen.Parse(answer.Header().Get("Location")); err != nil || to.Host != seen.Host || to.Path != "/prefix/console/sign-in" {
		t.Fatalf("%q leads to %v: %v", page, to, err)
	}
}
