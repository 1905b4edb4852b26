package api

import (
	"encoding/json"
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/agentroot/agentroot/protocol/aip"
)

func FuzzHeaders(f *testing.F) {
	for _, seed := range []string{"user@example.com", "café 100%", "a\r\nX-Evil: 1", "😀\x7f", `\%41"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if !utf8.ValidString(text) {
			t.Skip()
		}
		constraints, _ := json.MarshalIndent([]string{text}, "", "\t")
		headers := Verdict{Scope: text, User: &aip.UserBinding{UserID: text}, Constraints: constraints}.Headers()
		user, _ := url.PathUnescape(headers["X-Agent-User"])
		var read []string
		if err := json.Unmarshal([]byte(headers["X-Agent-Constraints"]), &read); err != nil || read[0] != text || user != text {
			t.Fatalf("%q does not come back from %q", text, headers)
		}
		for _, value := range headers {
			if strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Fatalf("no header can carry %q", value)
			}
		}
	})
}
