package verifier

import (
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
)

// FuzzHTTPFields gives one text to the readers of the registry's headers, and of a client's target and Host.
func FuzzHTTPFields(f *testing.F) {
	for _, seed := range []string{
		"public, max-age=60", "Max-Age=60", "max-age=99999999999", "-5", "Mon, 01 Jan 2035 00:00:00 GMT",
		"/a%2Fb?c", "//other.test/a", "https://other.test/a", "x:@other.test", "*", "API.example.com:443",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		checkWaits(t, text)
		checkOrigin(t, text)
	})
}

var oneMaxAge = regexp.MustCompile(`^(?:[a-z]+, *)*(?i:max-age)=([1-9]\d{0,2})(?:, *[a-z]+)*$`)

// checkWaits wants no header to make a verifier spin, stop following, or keep keys for longer than it was told.
func checkWaits(t *testing.T, value string) {
	fresh := freshFor(http.Header{"Cache-Control": {value}})
	aged := freshFor(http.Header{"Cache-Control": {"max-age=60"}, "Age": {value}})
	pause := parseRetryAfter(value, time.Unix(2e9, 0))
	if fresh < time.Second || fresh > time.Hour || aged < time.Second || aged > time.Minute || pause < 0 || pause > maxRetryAfter {
		t.Fatalf("%q gives %v as Cache-Control, %v as Age and %v as Retry-After", value, fresh, aged, pause)
	}
	if m := oneMaxAge.FindStringSubmatch(value); m != nil && strconv.Itoa(int(fresh.Seconds())) != m[1] {
		t.Fatalf("Cache-Control: %q gives %v", value, fresh)
	}
}

// checkOrigin wants no client to choose the origin for which its proof or its signature is checked.
func checkOrigin(t *testing.T, text string) {
	const origin = "https://api.example.com"
	r := &http.Request{RequestURI: text, Host: text, Header: http.Header{}}
	var err error
	if r.URL, err = url.ParseRequestURI(text); err != nil {
		r.RequestURI, r.URL = "/", &url.URL{Path: "/"}
	}
	v := &Verifier{}
	v.expected = aip.Expected{Audience: origin + "/mcp"}
	signed := (&Publisher{config: PublisherConfig{PublicURL: origin}}).describe(r)
	if !strings.HasPrefix(v.publicURL(r), origin+"/") || (signed.URL != "" && !strings.HasPrefix(signed.URL, origin+"/")) ||
		peac.Origin("https://"+signed.Header.Get("Host")) != origin {
		t.Fatalf("%q gives %q for DPoP, and %q at %q for PEAC", text, v.publicURL(r), signed.URL, signed.Header.Get("Host"))
	}
}
