// Package refusal owns the errors that callers see. Each has a kind, a stable code, and a sentence that names the remedy.
package refusal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/store"
)

// Kind is the category of an Error.
type Kind int

// The kinds of error.
const (
	Internal Kind = iota
	Invalid
	Unauthenticated
	Forbidden
	NotFound
	Conflict
	Gone
	Unavailable // the same request may succeed shortly
)

// Error is a refusal that is fit to show to the caller.
type Error struct {
	Kind    Kind
	Code    string // stable, for programs
	Detail  string // names the field and the remedy
	RetryAt time.Time
	Cause   error // for the log alone
}

func (e *Error) Error() string {
	if e.Cause != nil {
		return e.Detail + " (" + e.Cause.Error() + ")"
	}
	return e.Detail
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }

// Explain turns any error of the registry into an Error.
func Explain(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	switch {
	case errors.Is(err, store.ErrBusy), errors.Is(err, ErrStale):
		return &Error{Kind: Unavailable, Code: "overloaded", Detail: "the registry is too busy for this request: try again shortly"}
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return &Error{Kind: Unavailable, Code: "database_unavailable", Cause: err,
			Detail: "the database is unavailable, and a write may or may not have been recorded: repeat the request shortly"}
	}
	return &Error{Kind: Internal, Code: "internal", Detail: "the registry failed: its log has the cause, under this request's id", Cause: err}
}

// New returns a refusal.
func New(kind Kind, code, format string, args ...any) *Error {
	return &Error{Kind: kind, Code: code, Detail: fmt.Sprintf(format, args...)}
}

// Invalidf refuses a request that is malformed.
func Invalidf(format string, args ...any) error {
	return New(Invalid, "invalid_request", format, args...)
}

// IfMissing returns refused if err says that the database has no such row, and otherwise err.
func IfMissing(err, refused error) error {
	if errors.Is(err, store.ErrNotFound) {
		return refused
	}
	return err
}

// ErrStale means that the state which a change was prepared from has moved.
var ErrStale = errors.New("the state changed meanwhile")

// NotYet refuses a request that would succeed at a later time.
func NotYet(code string, at time.Time, why, otherwise string) error {
	at = at.Add(time.Second - 1).Truncate(time.Second)
	refused := New(Conflict, code, "%s: try again at %s, %s", why, at.UTC().Format(time.RFC3339), otherwise)
	refused.RetryAt = at
	return refused
}

// BadAssertion refuses an assertion.
func BadAssertion(err error) error {
	return New(Unauthenticated, "invalid_assertion", "the assertion is refused: %v", err)
}

// ErrReplayed refuses an assertion that was spent.
var ErrReplayed = New(Unauthenticated, "assertion_replayed", "the assertion was used before: sign a new one, with a new jti")
