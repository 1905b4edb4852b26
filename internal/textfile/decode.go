package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding"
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

// ErrNotUTF8 is the refusal of text that may be in a code page.
var ErrNotUTF8 = errors.New("is not UTF-8, and may be in a legacy code page such as Windows-1252: save the file as UTF-8")

var lineEnd = regexp.MustCompile("\r+\n|\r") // CR CR LF comes of converting a file twice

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
		for text := range bytes.Lines(WithLF(data)) {
			if line++; !utf8.Valid(text) {
				break
			}
		}
		return nil, fmt.Errorf("line %d %w", line, ErrNotUTF8)
	}
	return WithLF(data), nil
}

// WithLF makes every line end a line feed.
func WithLF(text []byte) []byte {
	switch returns := bytes.Count(text, []byte("\r")); returns {
	case 0:
		return text
	case bytes.Count(text, []byte("\r\n")):
		return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	default:
		return lineEnd.ReplaceAllLiteral(text, []byte("\n"))
	}
}
