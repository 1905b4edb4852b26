// Package strictjson reads JSON that has one meaning only, with errors that name the member at fault,
// and writes the canonical form of RFC 8785.
package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

const maxDepth = 32

var (
	byteOrderMark = []byte("\xef\xbb\xbf")
	rejectUnknown = json.RejectUnknownMembers(true)
)

// Error says what is wrong with a document. It never holds a member's value.
type Error struct {
	Field   string // a dotted path; empty for the whole document
	Problem string
}

func (e *Error) Error() string {
	if e.Field == "" {
		return "the JSON " + e.Problem
	}
	return fmt.Sprintf("%.200q %s", e.Field, e.Problem)
}

// Decode reads a stranger's document into v. It refuses unknown, wrong-case and duplicate members,
// invalid UTF-8, NUL characters and deep nesting. A byte-order mark is allowed.
func Decode(data []byte, v any) error { return decode(data, v, rejectUnknown) }

// DecodeOpen is Decode for formats that may carry members unknown to v.
func DecodeOpen(data []byte, v any) error { return decode(data, v) }

func decode(data []byte, v any, opts ...json.Options) error {
	data = bytes.TrimPrefix(data, byteOrderMark)
	// Most documents cannot be at fault here, and are spared the second pass.
	if bytes.Contains(data, []byte(`\u0000`)) || bytes.Count(data, []byte("{"))+bytes.Count(data, []byte("[")) > maxDepth {
		if err := walk(data, checkDepthAndNUL); err != nil {
			return err
		}
	}
	return Explain(json.Unmarshal(data, v, opts...))
}

// Unmarshal reads a document that the registry wrote. Later releases may add members to those.
func Unmarshal(data []byte, v any) error {
	return Explain(json.Unmarshal(bytes.TrimPrefix(data, byteOrderMark), v))
}

// Marshal writes v compactly, with nil slices as [] and without HTML escapes.
func Marshal(v any) ([]byte, error) { return json.Marshal(v) }

// Write is Marshal into a buffer.
func Write(out *bytes.Buffer, v any) error { return json.MarshalWrite(out, v) }

// Indent writes v for people.
func Indent(v any) ([]byte, error) {
	return json.Marshal(v, jsontext.WithIndent("  "), json.Deterministic(true))
}

// walk calls check on each token, and reports the first problem that it names.
func walk(data []byte, check func(*jsontext.Decoder, jsontext.Token) string) error {
	dec := jsontext.NewDecoder(bytes.NewBuffer(data))
	for {
		token, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return Explain(err)
		}
		if problem := check(dec, token); problem != "" {
			return &Error{path(dec.StackPointer()), problem}
		}
	}
}

func checkDepthAndNUL(dec *jsontext.Decoder, token jsontext.Token) string {
	if dec.StackDepth() > maxDepth {
		return fmt.Sprintf("is nested more than %d levels deep: flatten it", maxDepth)
	}
	if token.Kind() == '"' && strings.ContainsRune(token.String(), 0) {
		return "holds a NUL character: remove it"
	}
	return ""
}

func path(p jsontext.Pointer) string { return strings.Join(slices.Collect(p.Tokens()), ".") }

// Explain words an error of the JSON library as an *Error.
func Explain(err error) error {
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		switch {
		case errors.Is(err, jsontext.ErrDuplicateName):
			return &Error{path(e.JSONPointer), "appears twice: give it once"}
		case errors.Is(err, io.ErrUnexpectedEOF):
			return &Error{"", "is empty or ends early: send the whole document"}
		}
		cause := fmt.Sprint(e.Err)
		if strings.Contains(cause, "escape sequence") || strings.Contains(cause, "surrogate pair") {
			cause = "invalid escape sequence" // the library goes on to quote the string
		}
		return &Error{path(e.JSONPointer), fmt.Sprintf("is not valid at byte %d (%s): send well-formed JSON in UTF-8", e.ByteOffset, cause)}
	}
	if e, ok := errors.AsType[*json.SemanticError](err); ok {
		if errors.Is(err, json.ErrUnknownName) {
			return &Error{path(e.JSONPointer), "is not a known member: check its spelling and case, or remove it"}
		}
		return &Error{path(e.JSONPointer), "must be " + describe(e.GoType)}
	}
	return err
}

func describe(t reflect.Type) string {
	switch {
	case t == nil:
		return "of another type"
	case t == reflect.TypeFor[time.Time]():
		return "an RFC 3339 time, such as 2030-01-31T12:00:00Z"
	}
	switch t.Kind() {
	case reflect.Pointer:
		return describe(t.Elem())
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "a base64 string"
		}
		return "an array"
	case reflect.Struct, reflect.Map:
		return "an object"
	case reflect.Float32, reflect.Float64:
		return "a number"
	default:
		return "a whole number within range"
	}
}
