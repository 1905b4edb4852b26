package peac

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/agentroot/agentroot/internal/jose"
)

// Request is an HTTP request as the agent sends it, and the publisher receives it.
type Request struct {
	Method string
	URL    string      // absolute and percent-encoded. A publisher takes its origin from its own settings, never from Host
	Header http.Header // with canonical names
	Body   []byte
	// BodySHA256 stands in for a Body that is not at hand.
	BodySHA256 []byte
	// Certificate is the client's, from a completed TLS handshake.
	Certificate *x509.Certificate

	// Attestation, in JSON or base64url, and Nonce take the place of the headers that carry them.
	Attestation []byte
	Nonce       string
	// Issuer is the publisher's name in the receipt context. The default is the origin of URL.
	Issuer string
}

// Signed reports whether the headers carry something to verify.
func Signed(header http.Header) bool {
	return header.Get(HeaderIdentity)+header.Get("Signature")+header.Get("Signature-Input") != ""
}

// Origin returns the scheme and authority of an HTTP URL, in lower case and without a default port, or else "".
func Origin(rawURL string) string {
	if t, ok := parseTarget(rawURL); ok {
		return t.origin()
	}
	return ""
}

// target is a URL in the normal form of RFC 9110, section 4.2.3. Its path and query stay as they were
// written: url.URL would give some paths that differ one spelling.
type target struct {
	scheme, authority, path string
	query                   string // with its "?"
}

func parseTarget(raw string) (t target, ok bool) {
	raw, _, _ = strings.Cut(raw, "#")
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || u.User != nil || strings.ContainsFunc(raw, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return t, false
	}
	port, ok := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	if !ok {
		return t, false
	}
	rest := raw[len(u.Scheme+"://"):]
	if i := strings.IndexByte(rest, '?'); i >= 0 {
		rest, t.query = rest[:i], rest[i:]
	}
	authority, path, _ := strings.Cut(rest, "/")
	return target{u.Scheme, strings.TrimSuffix(strings.ToLower(authority), port), "/" + path, t.query}, true
}

func (t target) origin() string { return t.scheme + "://" + t.authority }

func (t target) String() string { return t.origin() + t.path + t.query }

// message is a Request that was checked, with its defaults filled in.
type message struct {
	Request
	target target
	sha256 []byte // of the body, also of an empty one
}

var emptySHA256 = sha256.Sum256(nil)

// A line break in any part would let two requests share one signed text.
func newMessage(r Request) (*message, *Error) {
	t, ok := parseTarget(r.URL)
	r.Issuer, r.Nonce = cmp.Or(r.Issuer, t.origin()), cmp.Or(r.Nonce, r.Header.Get(HeaderNonce))
	switch {
	case !httpguts.ValidHeaderFieldName(r.Method):
		return nil, refuse(InvalidFormat, "the request's method must be one word, such as GET")
	case !ok:
		return nil, refuse(InvalidFormat, "the request's url must be an absolute http or https URL, percent-encoded, with no user")
	case r.BodySHA256 != nil && (len(r.BodySHA256) != sha256.Size || len(r.Body) > 0):
		return nil, refuse(InvalidFormat, "give the request's body, or its SHA-256 of 32 bytes, and not both")
	case strings.ContainsAny(r.Issuer+r.Nonce, "\r\n"):
		return nil, refuse(InvalidFormat, "the issuer and the nonce must each be one line")
	case len(r.Header.Values(HeaderIdentity)) > 1 || len(r.Header.Values(HeaderNonce)) > 1:
		return nil, refuse(InvalidFormat, "send %s and %s once each", HeaderIdentity, HeaderNonce)
	}
	for name, values := range r.Header {
		if slices.ContainsFunc(values, func(v string) bool { return strings.ContainsAny(v, "\r\n") }) {
			return nil, refuse(InvalidFormat, "the header %.64q must be one line", name)
		}
	}
	m := &message{r, t, r.BodySHA256}
	if m.sha256 == nil {
		sum := sha256.Sum256(r.Body)
		m.sha256 = sum[:]
	}
	return m, nil
}

func (m *message) hasBody() bool { return !bytes.Equal(m.sha256, emptySHA256[:]) }

func (m *message) bodyHash() string {
	if !m.hasBody() {
		return ""
	}
	return jose.Base64.EncodeToString(m.sha256)
}

// field returns the lines of a header, trimmed. Go and HTTP/2 keep Host apart, so the URL stands in for it.
func (m *message) field(name string) (lines []string) {
	for _, line := range m.Header.Values(name) {
		lines = append(lines, strings.Trim(line, " \t"))
	}
	if lines == nil && name == "host" {
		return []string{m.target.authority}
	}
	return lines
}

// requiredHeaders lists those of section 4.3 that the request has.
func (m *message) requiredHeaders() (names []string) {
	for _, name := range []string{"content-type", "host", "peac-purpose", "peac-receipt"} {
		if len(m.Header.Values(name)) > 0 && (name != "content-type" || m.hasBody()) {
			names = append(names, name)
		}
	}
	return names
}

func foldNames(names []string) []string {
	folded := make([]string, len(names))
	for i, name := range names {
		folded[i] = strings.ToLower(name)
	}
	slices.Sort(folded)
	return slices.Compact(folded)
}

// bindingMessage builds the text of section 4.1, if b describes this request.
func (m *message) bindingMessage(b *Binding) ([]byte, *Error) {
	names := foldNames(b.HeadersIncluded)
	switch signed, _ := parseTarget(b.Target); {
	case strings.ToUpper(m.Method) != b.Method:
		return nil, refuse(BindingMismatch, "the binding is for the method %q, and the request's is %.16q", b.Method, m.Method)
	case signed != m.target || strings.Contains(b.Target, "#"):
		return nil, refuse(BindingMismatch, "the binding is for %.300q, and the request went to %.300q", b.Target, m.target)
	case b.BodyHash != m.bodyHash():
		return nil, refuse(BindingMismatch, "the binding's body_hash is not the body's: give its SHA-256 in unpadded base64url, or none without a body")
	}
	for _, name := range m.requiredHeaders() {
		if !slices.Contains(names, name) {
			return nil, refuse(BindingMismatch, "the request has the header %s, so headers_included must list it", name)
		}
	}
	headers := make([]string, len(names))
	for i, name := range names {
		lines := m.field(name)
		if lines == nil || !httpguts.ValidHeaderFieldName(name) {
			return nil, refuse(BindingMismatch, "the binding covers the header %q, which the request lacks", name)
		}
		headers[i] = name + ":" + strings.Join(lines, ", ")
	}
	return []byte(strings.Join([]string{b.Method, b.Target, strings.Join(headers, "\n"), b.BodyHash, m.Issuer, m.Nonce, b.SignedAt}, "\n")), nil
}
