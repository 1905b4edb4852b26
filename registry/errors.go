package registry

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

// Explain turns any error of this package into an Error.
func Explain(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	switch {
	case errors.Is(err, store.ErrBusy), errors.Is(err, errStale):
		return &Error{Kind: Unavailable, Code: "overloaded", Detail: "the registry is too busy for this request: try again shortly"}
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return &Error{Kind: Unavailable, Code: "database_unavailable", Cause: err,
			Detail: "the database is unavailable, and a write may or may not have been recorded: repeat the request shortly"}
	}
	return &Error{Kind: Internal, Code: "internal", Detail: "the registry failed: its log has the cause, under this request's id", Cause: err}
}

func refuse(kind Kind, code, format string, args ...any) *Error {
	return &Error{Kind: kind, Code: code, Detail: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error {
	return refuse(Invalid, "invalid_request", format, args...)
}

// errStale means that the state which a change was prepared from has moved.
var errStale = errors.New("the state changed meanwhile")

// retryStale runs attempt again, on current state, for as long as it loses a race.
func (r *Registry) retryStale(ctx context.Context, attempt func() error) error {
	for tries := 1; ; tries++ {
		err := attempt()
		if !errors.Is(err, errStale) || tries == 20 {
			return err
		}
		if err := r.sync(ctx); err != nil {
			return err
		}
	}
}

func notYet(code string, at time.Time, why, otherwise string) error {
	at = at.Add(time.Second - 1).Truncate(time.Second)
	refusal := refuse(Conflict, code, "%s: try again at %s, %s", why, stamp(at), otherwise)
	refusal.RetryAt = at
	return refusal
}
