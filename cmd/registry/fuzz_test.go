package main

import (
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzFlagValues gives one text to the reader of every flag that has its own.
func FuzzFlagValues(f *testing.F) {
	for _, seed := range []string{
		"on", "off", "0", "250", " 10.1.2.3/8", "fe80::1%eth0", "::ffff:10.0.0.1", "::ffff:10.0.0.0/104", "::ffff:10.0.0.0/8", "::/0", "::f%/", "fe80::%eth0/10",
		"HTTPS://Registry.Example.com:8443/a%20b//", "http://[::1]", "https://user@example.com", "registry.example.com",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		checkRateLimit(t, text)
		checkTrustedProxy(t, text)
		checkNames(t, text, "")
		checkNames(t, "https://registry.example.com", text)
	})
}

func checkRateLimit(t *testing.T, text string) {
	var limit rateLimit
	if limit.UnmarshalText([]byte(text)) != nil {
		return
	}
	if (limit <= 0) != (text == "off" || text == "false") || (text[0] <= '9' && strconv.Itoa(int(limit)) != strings.TrimLeft(text, "+0")) {
		t.Fatalf("--rate-limit %q is read as %d", text, limit)
	}
}

// checkTrustedProxy wants a network to hold the address that it was written with, as package web sees a peer.
func checkTrustedProxy(t *testing.T, text string) {
	networks, err := parseNetworks([]string{text})
	if err != nil {
		return
	}
	written, _, hasLength := strings.Cut(strings.TrimSpace(text), "/")
	peer, err := netip.ParseAddr(written)
	if err != nil || (hasLength && peer.Zone() != "") || !networks[0].Contains(peer.Unmap().WithZone("")) || (!hasLength && !networks[0].IsSingleIP()) {
		t.Fatalf("--trusted-proxy %q is read as %v", text, networks)
	}
}

// checkNames wants a normal form that is its own, since it is stored, and to which a route can be appended.
func checkNames(t *testing.T, givenURL, givenIssuer string) {
	public, issuer, err := names(givenURL, givenIssuer)
	if err != nil {
		return
	}
	if again, same, err := names(public, issuer); err != nil || again != public || same != issuer || issuer == "" || !utf8.ValidString(issuer) {
		t.Fatalf("%q and %q become %q and %q, and then %q and %q: %v", givenURL, givenIssuer, public, issuer, again, same, err)
	}
	route, err := url.Parse(public + "/v1/token")
	if err != nil || route.User != nil || !strings.HasSuffix(route.EscapedPath(), "/v1/token") || strings.HasSuffix(public, "/") {
		t.Fatalf("under %q, the token endpoint is %v: %v", givenURL, route, err)
	}
}
