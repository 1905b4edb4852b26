package terminal

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestSafe(t *testing.T) {
	for text, want := range map[string]string{
		"Zoë \"日本\" 👩\u200d💻 \\": "Zoë \"日本\" 👩\u200d💻 \\",
		"\x1b[2J\r\n\t\x7f":      `\x1b[2J\r\n\t\x7f`,
		"\u009b\u202e\u2066\x9b": `\u009b\u202e\u2066\x9b`,
		"\u2028\U000e0041":       `\u2028\U000e0041`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) = %q, want %q", text, got, want)
		}
	}
}

func FuzzSafe(f *testing.F) {
	for _, seed := range []string{"plain", "\x1b]0;title\a", "\\\u202e", "\U000e0041\u0085\x7f"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := Safe(text); strings.ContainsFunc(got, unsafe) || !utf8.ValidString(got) {
			t.Fatalf("Safe(%q) = %q", text, got)
		}
		document, _ := json.Marshal(text)
		var back string
		safe := SafeJSON(document)
		if err := json.Unmarshal(safe, &back); err != nil || back != string([]rune(text)) || strings.ContainsFunc(string(safe), unsafe) {
			t.Fatalf("%q became %q: %v", text, safe, err)
		}
	})
}

func TestTableAlignsWideAndEscapedCells(t *testing.T) {
	var out strings.Builder
	err := WriteTable(&out, [][]string{{"NAME", "N"}, {"日本語", "1"}, {"a\tb", ""}})
	if want := "NAME    N\n日本語  1\na\\tb\n"; err != nil || out.String() != want {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
