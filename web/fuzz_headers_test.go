package web

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/registry"
)

var fuzzRouter = echo.New()

// bareCall is a request to a server that has no registry, and trusts the proxies in 10/8 and fd00::/8.
func bareCall(peer string, header http.Header) (*call, *httptest.ResponseRecorder) {
	s := &Server{config: Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8")}}}
	answer := httptest.NewRecorder()
	return &call{Context: fuzzRouter.NewContext(&http.Request{RemoteAddr: peer, Header: header, URL: &url.URL{}}, answer), server: s}, answer
}

// FuzzRequestHeaders gives one value to the reader of every header.
func FuzzRequestHeaders(f *testing.F) {
	for _, seed := range []string{
		"192.0.2.1, 10.0.0.2", "[::ffff:10.0.0.3]:80,fe80::1%eth0 , fd00::1", "unknown,,10.1.1.1", "bEARER  agr_A", "DPoP a.b.c",
		`W/"old", W/"v7"`, `"v70"`, "*", "br, GZIP;q=0.5", "gzip ; q=0.000, br", "br,\tgzip\t;\tq=1", "7", "-1", "9223372036854775808",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		checkForwardedFor(t, value)
		checkAuthorization(t, value)
		checkIfNoneMatch(t, value)
		checkAcceptEncoding(t, value)
		checkSince(t, value)
	})
}

func checkForwardedFor(t *testing.T, forged string) {
	from := func(peer string, lines ...string) netip.Addr {
		c, _ := bareCall(peer, http.Header{"X-Forwarded-For": lines})
		if address := c.address(); !address.IsValid() || address.Is4In6() || address.Zone() != "" || c.network().Is4() != address.Is4() {
			t.Fatalf("%q from %s gives %v, in %v", lines, peer, address, c.network())
		}
		return c.address()
	}
	for way, got := range map[string]netip.Addr{
		"no proxy":                 from("203.0.113.9:1", forged),
		"a proxy that appends":     from("10.0.0.1:1", forged+", 203.0.113.9"),
		"a proxy that adds a line": from("[fd00::1]:1", forged, "[::ffff:203.0.113.9]:2"),
		"two proxies":              from("[::ffff:10.0.0.1]:1", forged+",203.0.113.9", "10.0.0.2"),
	} {
		if got.String() != "203.0.113.9" {
			t.Fatalf("through %s, a client became %v by sending %q", way, got, forged)
		}
	}
	from("10.0.0.1:1", forged)
}

var tokenCredentials = regexp.MustCompile(`^([\w-]+) +([\w.~+/-]+=*)$`) // RFC 9110, section 11.4

func checkAuthorization(t *testing.T, value string) {
	c, _ := bareCall("", http.Header{"Authorization": {value}})
	scheme, secret := c.authorization()
	if m := tokenCredentials.FindStringSubmatch(value); m != nil && (scheme != strings.ToLower(m[1]) || secret != m[2]) {
		t.Fatalf("%q is read as %q and %q", value, scheme, secret)
	}
	if scheme == "bearer" && !strings.EqualFold(value[:6], "bearer") {
		t.Fatalf("%q passes as Bearer", value)
	}
}

var (
	entityTag  = regexp.MustCompile(`"[!#-~]*"`)
	entityTags = regexp.MustCompile(`^(W/)?"[!#-~]*"([ \t]*,[ \t]*(W/)?"[!#-~]*")*$`)
)

func checkIfNoneMatch(t *testing.T, value string) {
	c, answer := bareCall("", http.Header{"If-None-Match": {value}})
	got := c.notModified(`W/"v7"`)
	if got != (answer.Code == http.StatusNotModified) || (got && value != "*" && !strings.Contains(value, "v7")) ||
		(entityTags.MatchString(value) && got != slices.Contains(entityTag.FindAllString(value, -1), `"v7"`)) {
		t.Fatalf("If-None-Match: %q gives %v, and the status %d", value, got, answer.Code)
	}
}

var weightedCoding = regexp.MustCompile(`^[ \t]*([\w*-]+)(?:[ \t]*;[ \t]*[qQ]=(0(?:\.\d{0,3})?|1(?:\.0{0,3})?))?[ \t]*$`) // RFC 9110, section 12.5.3

func checkAcceptEncoding(t *testing.T, value string) {
	want, named := false, false
	for coding := range strings.SplitSeq(value, ",") {
		m := weightedCoding.FindStringSubmatch(coding)
		if m == nil {
			acceptsGzip(value) // either answer will do for a malformed header
			return
		}
		if weight, absent := strconv.ParseFloat(m[2], 64); !named && strings.EqualFold(m[1], "gzip") {
			want, named = absent != nil || weight > 0, true
		}
	}
	if acceptsGzip(value) != want {
		t.Fatalf("Accept-Encoding: %q must give %v", value, want)
	}
}

func checkSince(t *testing.T, value string) {
	version, err := since("Last-Event-ID", value)
	if err != nil {
		if n, bad := strconv.ParseUint(value, 10, 63); bad == nil {
			t.Fatalf("the version %d is refused: %v", n, err)
		}
		return
	}
	if (version == registry.FullList) != (value == "") ||
		(value != "" && strings.TrimLeft(value, "+-0") != strings.TrimLeft(strconv.FormatUint(uint64(version), 10), "0")) {
		t.Fatalf("%q is read as the version %d", value, version)
	}
}
