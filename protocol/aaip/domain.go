package aaip

import (
	"net/netip"
	"regexp"
	"strings"

	"golang.org/x/net/idna"
	"golang.org/x/net/publicsuffix"
)

var (
	// Real host names have underscores and runs of hyphens, which the stock profile refuses.
	hostProfile = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false), idna.CheckHyphens(false))
	hostName    = regexp.MustCompile(`^[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*$`)
	// Resolvers read such a name as an IPv4 address: 0x7f.1 is 127.0.0.1.
	endsInNumber = regexp.MustCompile(`(^|\.)([0-9]+|0x[0-9a-f]*)$`)
)

// foldName gives each spelling of a name one form: lower-case ASCII with no final dot.
func foldName(name string) (string, bool) {
	if len(name) > 1024 { // Punycode takes quadratic time
		return "", false
	}
	name, err := hostProfile.ToASCII(name)
	name = strings.TrimSuffix(name, ".")
	return name, err == nil && len(name) <= 253 && hostName.MatchString(name)
}

// foldHost is foldName for a whole host, which may be an IP address.
func foldHost(host string) (string, bool) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap().String(), addr.Zone() == ""
	}
	name, ok := foldName(host)
	return name, ok && !endsInNumber.MatchString(name)
}

// pattern is an entry of allowed_domains or blocked_domains (section 5.1.3).
type pattern struct {
	name      string // empty for "*"
	subdomain bool   // *.name
	anySuffix bool   // name.*
}

func parsePattern(text string) (p pattern, ok bool) {
	if text == "*" {
		return p, true
	}
	text, p.subdomain = strings.CutPrefix(text, "*.")
	if text, p.anySuffix = strings.CutSuffix(text, ".*"); p.anySuffix {
		p.name, ok = foldName(text)
	} else {
		p.name, ok = foldHost(text)
	}
	return p, ok
}

// matches reports whether a folded host fits. "example.*" is read so as to fail closed: it blocks whatever
// starts so, but allows only a public suffix to follow, since anyone can own example.evil.com.
func (p pattern) matches(host string, blocking bool) bool {
	if p.name == "" {
		return true
	}
	fits := func(name string) bool {
		if !p.anySuffix {
			return name == p.name
		}
		rest, found := strings.CutPrefix(name, p.name+".")
		if !found || blocking {
			return found
		}
		suffix, icann := publicsuffix.PublicSuffix(host)
		return icann && suffix == rest
	}
	if !p.subdomain {
		return fits(host)
	}
	for i := range len(host) {
		if host[i] == '.' && fits(host[i+1:]) {
			return true
		}
	}
	return false
}
