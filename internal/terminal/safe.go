// Package terminal shows other people's text without letting it control the terminal.
package terminal

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// unsafe reports whether r moves the cursor, reorders text or hides in it. The two joiners are
// spared: emoji and several scripts need them.
func unsafe(r rune) bool {
	return r != '\u200c' && r != '\u200d' && unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp)
}

// Safe returns text as one line, with control characters and invalid UTF-8 written as escapes.
func Safe(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unsafe(r) || (r == utf8.RuneError && size == 1) {
			out.WriteString(strings.Trim(fmt.Sprintf("%+q", text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// SafeJSON returns the same JSON value, with the control characters that JSON allows in strings escaped.
func SafeJSON(document []byte) []byte {
	out := make([]byte, 0, len(document))
	for _, r := range string(document) {
		if r < ' ' || !unsafe(r) { // below the space, valid JSON has only the white space between tokens
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
