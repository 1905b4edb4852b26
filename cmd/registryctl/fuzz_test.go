package main

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// FuzzHeaderFlag wants a header to be signed as net/http would send it, and a JSON member to be one header.
func FuzzHeaderFlag(f *testing.F) {
	for _, seed := range []string{"accept: a/b\r\n\nAccept:c", "A:", "a b: c", `{"PEAC-Nonce":"n","a":" b"}`, `{"a":"b\nc: d"}`, `{"a: b":"c"}`, "null"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		header, back := http.Header{}, http.Header{}
		if addHeaders(header, text) != nil {
			return
		}
		var sent strings.Builder
		if err := header.Write(&sent); err != nil || addHeaders(back, sent.String()) != nil || !maps.EqualFunc(header, back, slices.Equal) {
			t.Fatalf("%q is read as %q, and sent as %q", text, header, sent.String())
		}
		given := len(slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return strings.TrimSpace(line) == "" }))
		var object map[string]json.RawMessage
		if strictjson.Decode([]byte(text), &object) == nil && object != nil {
			given = len(object)
		}
		for name := range object {
			if header.Values(name) == nil {
				t.Fatalf("%q is read as %q, without %q", text, header, name)
			}
		}
		if strings.Count(sent.String(), "\n") != given {
			t.Fatalf("%q has %d headers, and is read as %q", text, given, header)
		}
	})
}
