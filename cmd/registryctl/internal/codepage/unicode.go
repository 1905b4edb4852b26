package codepage

import (
	"bytes"
	"fmt"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding"
)

// garbled matches the marks of an earlier, wrong conversion: the replacement character, and UTF-8 that was read as Windows-1252.
var garbled = regexp.MustCompile(`\x{fffd}|Ã[¡-¬¯±³¶¸¹º¼Ÿœ–„‰]|Å[‚›¡¾¼™„]|Ä[™‡›]|â€[™œ“”ž¦]`)

// checkUnicode refuses text that is valid, but is hardly what its author typed.
func checkUnicode(text []byte, marked bool) error {
	at := firstHigh(text)
	if at < 0 {
		return nil
	}
	if !marked && onlySeemsUTF8(text) {
		return doubt(text, at, Page{name: "utf-8", encoding: encoding.Nop})
	}
	if found := garbled.FindIndex(text); found != nil {
		return fmt.Errorf("line %d has %q, which an earlier conversion seems to have garbled: type it again, or keep it with --encoding utf-8",
			lineAt(text, found[0]), bytes.ToValidUTF8(cellAt(text, found[0]), nil))
	}
	return nil
}

// checkUnmixed refuses a file, not all UTF-8, in which a part is. No encoding reads all of it right.
func checkUnmixed(data []byte) error {
	var number, inUTF8, other int
	for line := range bytes.Lines(data) {
		number++
		switch valid := utf8.Valid(line); {
		case !valid && other == 0:
			other = number
		case valid && inUTF8 == 0 && firstHigh(line) >= 0 && !onlySeemsUTF8(line):
			inUTF8 = number
		}
	}
	switch {
	case hasMark(data):
		return fmt.Errorf("it is marked as Unicode, but line %d is in another encoding: type that line's accents again, and %s", other, saveAsUTF8)
	case inUTF8 > 0:
		return fmt.Errorf("it mixes encodings, since line %d is UTF-8 and line %d is not: convert each part to UTF-8 before you join them",
			inUTF8, other)
	}
	return nil
}

// Two Central European capitals can spell one character in UTF-8: SPÓŁKA in Windows-1250 is SPӣKA.
var (
	capitalPair  = regexp.MustCompile(`[A-Z][\x{340}-\x{7ff}]`)
	secondOfPair = []byte("\x8a\x8c\x8d\x8e\x8f\xa3\xa5\xaf") // Š Ś Ť Ž Ź Ł Ą Ż
)

// onlySeemsUTF8 reports whether valid UTF-8 has such pairs, and nothing else outside ASCII.
func onlySeemsUTF8(data []byte) bool {
	at := firstHigh(data)
	if at < 1 {
		return false
	}
	for at >= 0 {
		if at == 0 || at+2 > len(data) || !capitalPair.Match(data[at-1:at+2]) || bytes.IndexByte(secondOfPair, data[at+1]) < 0 {
			return false
		}
		data = data[at+2:]
		at = firstHigh(data)
	}
	return true
}
