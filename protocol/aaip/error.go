package aaip

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// Code is one of the error codes of section 9.1. errors.Is matches an *Error against its Code.
type Code string

// The reasons for a refusal.
const (
	InvalidDelegation          Code = "INVALID_DELEGATION"
	MissingRequiredField       Code = "MISSING_REQUIRED_FIELD"
	InvalidFieldFormat         Code = "INVALID_FIELD_FORMAT"
	SignatureInvalid           Code = "SIGNATURE_INVALID"
	DelegationExpired          Code = "DELEGATION_EXPIRED"
	DelegationNotYetValid      Code = "DELEGATION_NOT_YET_VALID"
	ScopeInsufficient          Code = "SCOPE_INSUFFICIENT"
	ConstraintViolated         Code = "CONSTRAINT_VIOLATED"
	IdentityVerificationFailed Code = "IDENTITY_VERIFICATION_FAILED"
	// DelegationRevoked is the registry's own: the specification has no revocation.
	DelegationRevoked Code = "DELEGATION_REVOKED"
)

func (c Code) Error() string { return string(c) }

// Status returns the HTTP status: 400 for a fault of form, and 403 for the rest.
func (c Code) Status() int {
	if c == InvalidDelegation || c == MissingRequiredField || c == InvalidFieldFormat {
		return http.StatusBadRequest
	}
	return http.StatusForbidden
}

// ErrorBody is the error response of section 9.2.
type ErrorBody struct {
	Error *Error `json:"error"`
}

// Error is a refusal. Every check in this package fails with one.
type Error struct {
	Code    Code    `json:"code"`
	Message string  `json:"message"`
	Details Details `json:"details"`
}

// Details holds those facts of a refusal that apply to it.
type Details struct {
	DelegationID   string          `json:"delegation_id,omitzero"`
	Field          string          `json:"field,omitzero"`
	ConstraintType string          `json:"constraint_type,omitzero"`
	AttemptedValue json.RawMessage `json:"attempted_value,omitzero"`
	Limit          json.RawMessage `json:"limit,omitzero"`
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

// Unwrap returns the Code.
func (e *Error) Unwrap() error { return e.Code }

func refuse(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func missing(field string) error {
	return &Error{MissingRequiredField, fmt.Sprintf("%q is missing: add it", field), Details{Field: field}}
}

func malformed(field, problem string) error {
	return &Error{InvalidFieldFormat, fmt.Sprintf("%.200q %s", field, problem), Details{Field: field}}
}

func violated(constraint, format string, args ...any) *Error {
	return &Error{ConstraintViolated, fmt.Sprintf(format, args...), Details{ConstraintType: constraint}}
}

// with records what was asked for and what was granted.
func (e *Error) with(attempted, limit any) *Error {
	// A value that is not UTF-8 is left out; the message has it in quotes.
	if value, err := strictjson.Marshal(attempted); err == nil {
		e.Details.AttemptedValue = value
	}
	if value, err := strictjson.Marshal(limit); err == nil {
		e.Details.Limit = value
	}
	return e
}

// about names the delegation in a refusal.
func about(id string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		e.Details.DelegationID = id
	}
	return err
}

// decode reads JSON whose members' paths start with prefix. Unknown members pass (section 5.2).
func decode(data []byte, v any, prefix string) error {
	err := strictjson.DecodeOpen(data, v)
	if e, ok := errors.AsType[*strictjson.Error](err); ok && e.Field != "" {
		return malformed(prefix+e.Field, e.Problem)
	} else if err != nil {
		return refuse(InvalidDelegation, "%v", err)
	}
	return nil
}
