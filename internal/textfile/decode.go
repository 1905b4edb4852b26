package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\ufeff"

// The mark of UTF-32LE starts with that of UTF-16LE, so it is tried first.
var wideEncodings = []struct {
	name, mark string
	encoding.Encoding
}{
	{"UTF-32", "\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"UTF-32", "\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"UTF-16", "\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"UTF-16", "\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
}

var (
	errNotUTF8 = errors.New("is not UTF-8, and may be in a legacy code page such as Windows-1252: save the file as UTF-8")
	lineEnd    = regexp.MustCompile("\r+\n|\r") // CR CR LF comes of converting a file twice
)

// Decode returns UTF-8 with LF line ends and no byte-order mark, from UTF-8 or from UTF-16 or UTF-32 that
// has its mark. It never guesses at an encoding, and never replaces a character.
func Decode(data []byte) ([]byte, error) {
	for _, wide := range wideEncodings {
		if !bytes.HasPrefix(data, []byte(wide.mark)) {
			continue
		}
		// The decoder replaces what it cannot read, which only the way back reveals.
		text, errDecode := wide.NewDecoder().Bytes(data)
		back, errEncode := wide.NewEncoder().Bytes(text)
		if errDecode != nil || errEncode != nil || !bytes.Equal(back, data) {
			return nil, fmt.Errorf("it is marked as %s, but is cut short or damaged: save it again as UTF-8", wide.name)
		}
		data = text
		break
	}
	data = bytes.TrimLeft(data, byteOrderMark)
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) {
		return nil, errors.New("it is a workbook or a ZIP archive, not text: unpack it, or save the sheet as CSV")
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return nil, errors.New("it holds NUL bytes, so it is binary, or UTF-16 without a byte-order mark: save it as UTF-8 text")
	}
	if !utf8.Valid(data) {
		line := 0
		for text := range bytes.Lines(withLF(data)) {
			if line++; !utf8.Valid(text) {
				break
			}
		}
		return nil, fmt.Errorf("line %d %w", line, errNotUTF8)
	}
	return withLF(data), nil
}

func withLF(text []byte) []byte {
	switch returns := bytes.Count(text, []byte("\r")); returns {
	case 0:
		return text
	case bytes.Count(text, []byte("\r\n")):
		return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	default:
		return lineEnd.ReplaceAllLiteral(text, []byte("\n"))
	}
}

// decodeTable is Decode, and falls back on Windows-1252 where nothing in the file speaks against it.
func decodeTable(data []byte) ([]byte, error) {
	text, err := Decode(data)
	if !errors.Is(err, errNotUTF8) {
		return text, err
	}
	data = withLF(data)
	line, run := 1, 0
	for i, b := range data {
		if run++; b < utf8.RuneSelf {
			if run = 0; b == '\n' {
				line++
			}
			continue
		}
		if _, size := utf8.DecodeRune(data[i:]); size > 1 {
			return nil, fmt.Errorf("line %d looks like UTF-8, but %w", line, err)
		}
		// Western words have few accents in a row; in Cyrillic, Greek or Asian code pages every byte is high.
		if run > 3 || charmap.Windows1252.DecodeByte(b) == utf8.RuneError {
			return nil, fmt.Errorf("line %d is neither UTF-8 nor plainly Windows-1252: save the file as \"CSV UTF-8\"", line)
		}
	}
	return charmap.Windows1252.NewDecoder().Bytes(data)
}
