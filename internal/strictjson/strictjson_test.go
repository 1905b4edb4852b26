package strictjson

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

type sample struct {
	Name  string    `json:"name"`
	Count int8      `json:"count"`
	When  time.Time `json:"when"`
	Items []struct {
		On *bool `json:"on"`
	} `json:"items"`
	Extra any `json:"extra"`
}

func TestDecodeNamesTheMember(t *testing.T) {
	nested := func(n int) string { return `{"extra":` + strings.Repeat("[", n) + strings.Repeat("]", n) + "}" }
	for _, c := range []struct{ document, field, problem string }{
		{`{"name":"a","name":"hunter2"}`, "name", "twice"},
		{`{"name":"a","n\u0061me":"hunter2"}`, "name", "twice"},
		{`{"Name":"hunter2"}`, "Name", "not a known member"},
		{`{"items":[{"on":"hunter2"}]}`, "items.0.on", "true or false"},
		{`{"count":300}`, "count", "whole number"},
		{`{"when":"hunter2"}`, "when", "RFC 3339"},
		{`{"name":"hunter2\u0000"}`, "name", "NUL"},
		{`{"extra":{"a\u0000":1}}`, "extra.a\x00", "NUL"},
		{"{\"name\":\"hunter2\xff\"}", "name", "UTF-8"},
		{`{"name":"\ud800hunter2"}`, "name", "not valid"},
		{`{"name":"\uhunter2"}`, "name", "not valid"},
		{`{} {}`, "", "not valid"},
		{`[]`, "", "an object"},
		{``, "", "empty"},
		{`{"name":`, "", "ends early"},
		{nested(maxDepth), "extra" + strings.Repeat(".0", maxDepth-1), "nested"},
	} {
		err := Decode([]byte(c.document), new(sample))
		e, ok := errors.AsType[*Error](err)
		if !ok || e.Field != c.field || !strings.Contains(e.Problem, c.problem) || strings.Contains(e.Error(), "hunt") {
			t.Errorf("%s: got %v, want %q %s", c.document, err, c.field, c.problem)
		}
	}
	for _, document := range []string{"\ufeff{}", nested(maxDepth - 1), `{"name":"\\u0000"}`, `{"name":"` + strings.Repeat("[", 99) + `"}`} {
		if err := Decode([]byte(document), new(sample)); err != nil {
			t.Errorf("%s: %v", document, err)
		}
	}
}

func TestDecodeOpen(t *testing.T) {
	var got sample
	if err := DecodeOpen([]byte(`{"name":"a","NAME":"b","other":1}`), &got); err != nil || got.Name != "a" {
		t.Errorf("got %q, %v", got.Name, err)
	}
	if err := DecodeOpen([]byte(`{"other":{"a":1,"a":2}}`), &got); err == nil {
		t.Error("a duplicate inside an unknown member passed")
	}
}

func TestCanonicalForms(t *testing.T) {
	// In UTF-16, by which RFC 8785 sorts, the emoji comes before U+FB33.
	document := []byte("\ufeff" + `{"sig":1, "\ufb33":[1000.0, 1E21, 1e-7, -0], "\ud83d\ude00":"<\u00e9&\u2028\u001F\/", "a":{"sig":null}}`)
	const start = "{\"a\":{\"sig\":null},\"😀\":\"<é&\u2028\\u001f/\",\"\ufb33\":"
	if got, err := CanonicalWithout(document, "sig"); string(got) != start+"[1000,1e+21,1e-7,0]}" {
		t.Errorf("CanonicalWithout: %s, %v", got, err)
	}
	if got, err := SortedWithout(document, "sig"); string(got) != start+"[1000.0,1E21,1e-7,-0]}" {
		t.Errorf("SortedWithout: %s, %v", got, err)
	}
	for _, other := range []string{"null", "[]", `{"sig":1,"sig":2}`} {
		if got, err := CanonicalWithout([]byte(other), "sig"); err == nil {
			t.Errorf("%s gave %s", other, got)
		}
	}
}

func TestMarshal(t *testing.T) {
	if got, err := Marshal([]any{"<&>", []string(nil)}); string(got) != `["<&>",[]]` {
		t.Errorf("Marshal: %s, %v", got, err)
	}
	if got, err := Indent(map[string]int{"b": 1, "a": 2}); string(got) != "{\n  \"a\": 2,\n  \"b\": 1\n}" {
		t.Errorf("Indent: %s, %v", got, err)
	}
}

func TestExactNumbers(t *testing.T) {
	for number, exact := range map[string]bool{
		"0": true, "-0.0": true, "0e-999999999": true, "0.1": true, "1000.00": true, "9007199254740992": true, "1e308": true, "5e-324": true,
		"9007199254740993": false, "0.10000000000000001": false, "1e309": false, "1e-999999999": false, "4e-324": false,
	} {
		err := ExactNumbers([]byte("\ufeff" + `{"a":[` + number + `]}`))
		if e, refused := errors.AsType[*Error](err); refused == exact || (refused && e.Field != "a.0") {
			t.Errorf("%s: %v", number, err)
		}
	}
}

// A document that passes keeps its meaning in the canonical form, which is its own canonical form.
func FuzzCanonicalize(f *testing.F) {
	for _, seed := range []string{`{"b":[1.50,true],"a":"\u00e9"}`, `{"a":1,"a":2}`, `1e400`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var before, after any
		if Decode(data, &before) != nil {
			return
		}
		once, errOnce := Canonicalize(data)
		twice, errTwice := Canonical(before)
		if err := errors.Join(errOnce, errTwice, Decode(once, &after), ExactNumbers(once)); err != nil || !bytes.Equal(once, twice) || !reflect.DeepEqual(before, after) {
			t.Fatalf("%s, then %s: %v", once, twice, err)
		}
	})
}
