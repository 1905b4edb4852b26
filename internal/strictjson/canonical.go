package strictjson

import (
	"bytes"
	"math/big"
	"strconv"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Canonical writes v in the form of RFC 8785, unless opts change that.
func Canonical(v any, opts ...jsontext.Options) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	value := jsontext.Value(data)
	err = value.Canonicalize(opts...)
	return value, err
}

// Canonicalize rewrites a document in the form of RFC 8785.
func Canonicalize(data []byte) ([]byte, error) {
	value := jsontext.Value(bytes.Clone(bytes.TrimPrefix(data, byteOrderMark)))
	err := value.Canonicalize()
	return value, Explain(err)
}

// CanonicalWithout is Canonicalize of an object less one member: the bytes that its signature covers.
func CanonicalWithout(data []byte, member string, opts ...jsontext.Options) ([]byte, error) {
	var members map[string]jsontext.Value
	if err := Unmarshal(data, &members); err != nil {
		return nil, err
	} else if members == nil { // null
		return nil, &Error{"", "must be an object"}
	}
	delete(members, member)
	return Canonical(members, opts...)
}

// SortedWithout is CanonicalWithout that leaves each number as it was written.
func SortedWithout(data []byte, member string) ([]byte, error) {
	return CanonicalWithout(data, member, jsontext.CanonicalizeRawInts(false), jsontext.CanonicalizeRawFloats(false))
}

// ExactNumbers refuses a document with a number whose value RFC 8785 would change.
func ExactNumbers(data []byte) error {
	return walk(bytes.TrimPrefix(data, byteOrderMark), func(_ *jsontext.Decoder, token jsontext.Token) string {
		if token.Kind() == '0' && !survivesFloat(token.String()) {
			return "is a number that signed JSON (RFC 8785) cannot carry exactly: send it as a string"
		}
		return ""
	})
}

func survivesFloat(number string) bool {
	f, err := strconv.ParseFloat(number, 64)
	if err != nil || len(number) > 400 {
		return false
	}
	if f == 0 { // decided apart, since big.Rat would expand an exponent such as e-999999
		digits, _, _ := bytes.Cut(bytes.ToLower([]byte(number)), []byte("e"))
		return !bytes.ContainsAny(digits, "123456789")
	}
	given, ok := new(big.Rat).SetString(number)
	written, _ := new(big.Rat).SetString(strconv.FormatFloat(f, 'e', -1, 64))
	return ok && given.Cmp(written) == 0
}
