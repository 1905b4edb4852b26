package aaip

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// IdentityType is an identity system of section 6.
type IdentityType string

// The identity systems.
const (
	OAuth  IdentityType = "oauth"
	DID    IdentityType = "did"
	Custom IdentityType = "custom"
)

// Identity names a person or an agent.
type Identity struct {
	ID   string       `json:"id"`
	Type IdentityType `json:"type"`
}

// typed fills in a missing Type from the form of the ID.
func (i Identity) typed() Identity {
	switch {
	case i.Type != "":
	case strings.HasPrefix(i.ID, "did:"):
		i.Type = DID
	case strings.Contains(i.ID, "@"):
		i.Type = OAuth
	default:
		i.Type = Custom
	}
	return i
}

// check applies section 6.3.
func (i Identity) check(field string) error {
	switch {
	case i.Type != OAuth && i.Type != DID && i.Type != Custom:
		return malformed(field+".type", "must be oauth, did or custom")
	case strings.TrimSpace(i.ID) == "" || utf8.RuneCountInString(i.ID) > 512 || strings.ContainsFunc(i.ID, unicode.IsControl):
		return malformed(field+".id", "must be 1 to 512 characters, not blank and with no control characters")
	case i.Type == DID && !strings.HasPrefix(i.ID, "did:"):
		return malformed(field+".id", `must start with "did:", since its type is did`)
	case i.Type == OAuth && !strings.Contains(i.ID, "@"):
		return malformed(field+".id", `must contain "@", since its type is oauth`)
	}
	return nil
}
