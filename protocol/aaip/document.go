package aaip

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/keyfile"
)

const (
	maxScopes = 256
	scopeForm = "must be 1 to 128 characters with no spaces, such as payments:send or data:read:*"
)

// document is the wire form of section 3.1.
type document struct {
	Version    string   `json:"aaip_version"`
	Delegation *payload `json:"delegation"`
	Signature  string   `json:"signature,omitzero"`
}

type payload struct {
	ID          string          `json:"id"`
	Issuer      issuer          `json:"issuer"`
	Subject     Identity        `json:"subject"`
	Scope       []string        `json:"scope"`
	Constraints json.RawMessage `json:"constraints"`
	IssuedAt    string          `json:"issued_at"`
	ExpiresAt   string          `json:"expires_at"`
	NotBefore   string          `json:"not_before"`
}

type issuer struct {
	Identity
	PublicKey string `json:"public_key"`
}

func parse(data []byte) (grant *Grant, signature []byte, err error) {
	var doc document
	if err := decode(data, &doc, ""); err != nil {
		return nil, nil, err
	}
	if field := doc.absent(); field != "" {
		return nil, nil, missing(field)
	}
	if doc.Version != version {
		return nil, nil, refuse(InvalidDelegation, "aaip_version %.20q is not supported: use %q", doc.Version, version)
	}
	id := doc.Delegation.ID
	if !strings.HasPrefix(id, "del_") || id == "del_" || !isWord(id, 256) {
		return nil, nil, malformed("delegation.id", `must be "del_" and a unique name, with no spaces, in at most 256 characters`)
	}
	if grant, err = doc.Delegation.grant(); err != nil {
		return nil, nil, about(id, err)
	}
	if signature, err = hex.DecodeString(doc.Signature); err != nil || len(signature) != ed25519.SignatureSize {
		return nil, nil, about(id, malformed("signature", "must be 128 hex digits"))
	}
	return grant, signature, nil
}

// absent names the first field of section 3.2.1 that the document lacks.
func (d *document) absent() string {
	p := cmp.Or(d.Delegation, &payload{})
	for _, field := range []struct {
		name    string
		present bool
	}{
		{"aaip_version", d.Version != ""},
		{"delegation", d.Delegation != nil},
		{"delegation.id", p.ID != ""},
		{"delegation.issuer.id", p.Issuer.ID != ""},
		{"delegation.issuer.type", p.Issuer.Type != ""},
		{"delegation.issuer.public_key", p.Issuer.PublicKey != ""},
		{"delegation.subject.id", p.Subject.ID != ""},
		{"delegation.subject.type", p.Subject.Type != ""},
		{"delegation.scope", p.Scope != nil},
		{"delegation.issued_at", p.IssuedAt != ""},
		{"delegation.expires_at", p.ExpiresAt != ""},
		{"delegation.not_before", p.NotBefore != ""},
		{"signature", d.Signature != ""},
	} {
		if !field.present {
			return field.name
		}
	}
	return ""
}

func (p *payload) grant() (*Grant, error) {
	g := &Grant{ID: p.ID, Issuer: p.Issuer.Identity, Subject: p.Subject, Scope: p.Scope}
	var errKey, errIssued, errExpires, errStart error
	if g.IssuerKey, errKey = keyfile.ParseHexPublic(p.Issuer.PublicKey); errKey != nil {
		errKey = malformed("delegation.issuer.public_key", "is refused: "+errKey.Error())
	}
	g.IssuedAt, errIssued = parseTime("delegation.issued_at", p.IssuedAt)
	g.ExpiresAt, errExpires = parseTime("delegation.expires_at", p.ExpiresAt)
	g.NotBefore, errStart = parseTime("delegation.not_before", p.NotBefore)
	_, errConstraints := parseConstraints(p.Constraints)
	if string(p.Constraints) != "null" && len(bytes.Trim(p.Constraints, "{} \t\r\n")) > 0 {
		g.Constraints = p.Constraints
	}
	return g, cmp.Or(g.Issuer.check("delegation.issuer"), errKey, g.Subject.check("delegation.subject"),
		checkScopes(p.Scope), errIssued, errExpires, errStart, errConstraints)
}

func checkScopes(scopes []string) error {
	if len(scopes) == 0 || len(scopes) > maxScopes {
		return malformed("delegation.scope", fmt.Sprintf("must list 1 to %d scopes", maxScopes))
	}
	for i, scope := range scopes {
		if !validScope(scope) {
			return malformed(fmt.Sprintf("delegation.scope.%d", i), scopeForm)
		}
	}
	return nil
}

// validScope refuses spaces, since a token's scopes are joined with them.
func validScope(scope string) bool { return isWord(scope, 128) }

func isWord(s string, limit int) bool {
	return s != "" && utf8.RuneCountInString(s) <= limit &&
		!strings.ContainsFunc(s, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
}
