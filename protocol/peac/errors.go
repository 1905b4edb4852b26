// Package peac holds the formats and checks of PEAC Agent Identity, and verifies RFC 9421 signatures
// under the same rules. It does no I/O of its own, and takes the time from its caller.
package peac

import (
	"fmt"
	"net/http"
	"strings"
)

// Code is one of the spec's error codes. errors.Is matches an *Error against its Code.
type Code string

// The codes of section 8.1.
const (
	Missing              Code = "E_IDENTITY_MISSING"
	InvalidFormat        Code = "E_IDENTITY_INVALID_FORMAT"
	Expired              Code = "E_IDENTITY_EXPIRED"
	NotYetValid          Code = "E_IDENTITY_NOT_YET_VALID"
	SigInvalid           Code = "E_IDENTITY_SIG_INVALID"
	KeyUnknown           Code = "E_IDENTITY_KEY_UNKNOWN"
	KeyExpired           Code = "E_IDENTITY_KEY_EXPIRED"
	KeyRevoked           Code = "E_IDENTITY_KEY_REVOKED"
	BindingMismatch      Code = "E_IDENTITY_BINDING_MISMATCH"
	BindingStale         Code = "E_IDENTITY_BINDING_STALE"
	BindingFuture        Code = "E_IDENTITY_BINDING_FUTURE"
	ProofUnsupported     Code = "E_IDENTITY_PROOF_UNSUPPORTED"
	DirectoryUnavailable Code = "E_IDENTITY_DIRECTORY_UNAVAILABLE"
)

var taxonomy = map[Code]struct {
	title     string
	status    int
	retriable bool
}{
	Missing:              {"Identity Missing", http.StatusUnauthorized, false},
	InvalidFormat:        {"Identity Format Invalid", http.StatusBadRequest, false},
	Expired:              {"Identity Expired", http.StatusUnauthorized, false},
	NotYetValid:          {"Identity Not Yet Valid", http.StatusUnauthorized, true},
	SigInvalid:           {"Identity Signature Invalid", http.StatusUnauthorized, false},
	KeyUnknown:           {"Identity Key Unknown", http.StatusUnauthorized, true},
	KeyExpired:           {"Identity Key Expired", http.StatusUnauthorized, false},
	KeyRevoked:           {"Identity Key Revoked", http.StatusUnauthorized, false},
	BindingMismatch:      {"Identity Binding Mismatch", http.StatusBadRequest, false},
	BindingStale:         {"Identity Binding Stale", http.StatusUnauthorized, true},
	BindingFuture:        {"Identity Binding In The Future", http.StatusBadRequest, false},
	ProofUnsupported:     {"Identity Proof Unsupported", http.StatusBadRequest, false},
	DirectoryUnavailable: {"Identity Directory Unavailable", http.StatusServiceUnavailable, true},
}

func (c Code) Error() string { return string(c) }

// Error is a refusal. AgentID and KeyID are what the request claimed, as far as it was read.
type Error struct {
	Code           Code
	Detail         string
	AgentID, KeyID string
	Cause          error // of DirectoryUnavailable; for the log alone
}

func (e *Error) Error() string {
	if e.Cause != nil {
		return fmt.Sprintf("%s: %s (%v)", e.Code, e.Detail, e.Cause)
	}
	return string(e.Code) + ": " + e.Detail
}

// Unwrap returns the Code, and the Cause if there is one.
func (e *Error) Unwrap() []error {
	if e.Cause != nil {
		return []error{e.Code, e.Cause}
	}
	return []error{e.Code}
}

func refuse(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

func unavailable(cause error) *Error {
	return &Error{Code: DirectoryUnavailable, Detail: "the identity cannot be checked at the moment: sign the request again shortly", Cause: cause}
}

// Problem is the RFC 9457 body of section 8.2. Code repeats PEAC.Code where the registry's other problems have it.
type Problem struct {
	Type     string `json:"type"`
	Title    string `json:"title"`
	Status   int    `json:"status"`
	Code     Code   `json:"code"`
	Detail   string `json:"detail"`
	Instance string `json:"instance,omitzero"`
	PEAC     struct {
		Code      Code   `json:"code"`
		Retriable bool   `json:"retriable"`
		KeyID     string `json:"key_id,omitzero"`
		AgentID   string `json:"agent_id,omitzero"`
	} `json:"peac_error"`
}

// Problem returns the refusal as a response body. instance is the path that was asked for.
func (e *Error) Problem(instance string) Problem {
	kind := taxonomy[e.Code]
	p := Problem{Type: "https://peacprotocol.org/errors/" + strings.ToLower(strings.TrimPrefix(string(e.Code), "E_")),
		Title: kind.title, Status: kind.status, Code: e.Code, Detail: strings.ToValidUTF8(e.Detail, "?"), Instance: instance}
	p.PEAC.Code, p.PEAC.Retriable, p.PEAC.KeyID, p.PEAC.AgentID = e.Code, kind.retriable, e.KeyID, e.AgentID
	return p
}
