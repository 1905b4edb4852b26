// Package aip holds the formats and checks of AIP Layer 1: identity documents, tokens, the key set
// and the revocation list. The checks do no I/O, and take the time from their caller.
package aip

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/agentroot/agentroot/internal/jose"
)

type (
	// Algorithm names a kind of key.
	Algorithm = jose.Algorithm
	// JWK holds the public members of a key.
	JWK = jose.JWK
	// PublicKey is a checked key; JWK.PublicKey makes one.
	PublicKey = jose.PublicKey
	// Signer is a private key, wherever it is kept.
	Signer = jose.Signer
)

// The algorithms of agents' keys. The registry's own keys use the first two.
const (
	Ed25519 = jose.Ed25519
	P256    = jose.P256
	P384    = jose.P384
)

// Code is the word for why a document was refused. errors.Is matches an *Error against its Code.
type Code string

// The reasons for a refusal.
const (
	SignatureInvalid  Code = "signature_invalid"
	KeyUnknown        Code = "key_unknown"
	KeyRevoked        Code = "key_revoked"
	SessionRevoked    Code = "session_revoked"
	TokenRevoked      Code = "token_revoked"
	AgentRevoked      Code = "agent_revoked"
	AIDSuperseded     Code = "aid_superseded"
	AIDExpired        Code = "aid_expired"
	TokenExpired      Code = "token_expired"
	AudienceMismatch  Code = "audience_mismatch"
	PolicyChanged     Code = "policy_changed"
	BindingMismatch   Code = "binding_mismatch"
	InsufficientScope Code = "insufficient_scope"
	ReplayDetected    Code = "replay_detected"
	ListExpired       Code = "list_expired"
)

func (c Code) Error() string { return string(c) }

// Error is a refusal, with a sentence for people.
type Error struct {
	Code   Code
	Detail string
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Detail }

// Unwrap returns the Code.
func (e *Error) Unwrap() error { return e.Code }

func refuse(code Code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// Nonce is a value that passes once. The caller records it atomically, and keeps it until Expires.
type Nonce struct {
	ID      string
	Expires time.Time
	// Owner, if set, names who spends it, so that a store can keep one agent from taking all its room.
	Owner string
}

var agentID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:@-]*$`)

// ValidAgentID reports whether id is 1 to 256 letters, digits and . _ : @ -, starting with a letter or digit.
func ValidAgentID(id string) bool { return len(id) <= 256 && agentID.MatchString(id) }

// Covers reports whether one of grants is scope, or ends in * and is a prefix of it. A wildcard covers nothing
// with a space or a control character: scopes travel in lists, where "files:a admin" would be two.
func Covers(grants []string, scope string) bool {
	return slices.ContainsFunc(grants, func(grant string) bool {
		prefix, wild := strings.CutSuffix(grant, "*")
		// "a**" covers what starts with "a*", and so not the wider wildcard "a*" itself.
		return grant == scope || (wild && strings.HasPrefix(strings.TrimSuffix(scope, "*"), prefix) && !strings.ContainsFunc(scope, separates))
	})
}

func separates(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }

// Intersect returns the widest scopes that both a and b grant, sorted.
func Intersect(a, b []string) []string {
	both := slices.DeleteFunc(slices.Concat(a, b), func(scope string) bool { return !Covers(a, scope) || !Covers(b, scope) })
	slices.Sort(both)
	return slices.Compact(both)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
