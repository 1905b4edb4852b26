// Package codepage reads tables that a spreadsheet did not save as Unicode. Such a file does not say what its encoding
// is, and a wrong guess would be signed. So the package assumes Windows-1252 only where the text reads as Western
// European, and otherwise shows the readings for the user to choose from.
package codepage

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/agentroot/agentroot/internal/textfile"
)

// Page is an encoding. The zero Page is none.
type Page struct {
	name     string
	encoding encoding.Encoding
}

var western = Page{name: "windows-1252", encoding: charmap.Windows1252}

// UnmarshalText takes the names that browsers and IANA use, and a code page's bare number.
func (p *Page) UnmarshalText(text []byte) error {
	name := strings.ToLower(strings.TrimSpace(string(text)))
	for _, alias := range []string{name, "cp" + name} {
		found, _ := htmlindex.Get(alias)
		if found == nil {
			found, _ = ianaindex.IANA.Encoding(alias)
		}
		if found != nil && found != encoding.Replacement {
			*p = Page{name: alias, encoding: found}
			return nil
		}
	}
	return fmt.Errorf("%.40q is not a known encoding: give one like windows-1250, iso-8859-2, macintosh, cp850, shift_jis or utf-16le", text)
}

func (p Page) is(prefix string) bool {
	name, _ := htmlindex.Name(p.encoding)
	return strings.HasPrefix(name, prefix)
}

// read puts U+FFFD for what the encoding does not define.
func (p Page) read(data []byte) []byte {
	text, _ := p.encoding.NewDecoder().Bytes(data) // a decoder replaces, and does not fail
	return text
}

// Reading says how a file that is not Unicode was read. It is zero for one that is.
type Reading struct {
	Encoding string `json:"name"`
	Assumed  bool   `json:"assumed"`
	Line     int    `json:"line,omitzero"` // of the sample
	Sample   string `json:"sample,omitzero"`
}

// Decode is textfile.Decode for text in the page p. The zero Page tells the encoding from the text, or refuses.
func (p Page) Decode(data []byte) ([]byte, Reading, error) {
	text, err := textfile.Decode(data)
	switch {
	case p.encoding == nil && err == nil:
		return text, Reading{}, checkUnicode(text, hasMark(data))
	case p.encoding == nil && errors.Is(err, textfile.ErrNotUTF8):
		return assume(textfile.WithLF(data))
	case p.encoding == nil, p.is("utf-8"), p.is("utf-16") && hasMark(data):
		return text, Reading{}, err
	case p.is("utf-16"):
		return p.decode(data)
	case err != nil && !errors.Is(err, textfile.ErrNotUTF8):
		return nil, Reading{}, err
	case err == nil && firstHigh(data) >= 0 && !onlySeemsUTF8(data):
		return nil, Reading{}, fmt.Errorf("it is Unicode, which %s would garble: leave out --encoding", p.name)
	}
	data = textfile.WithLF(data)
	if err != nil && hasMark(data) {
		return nil, Reading{}, checkUnmixed(data)
	}
	// In an Asian encoding, and in capitals, a short line is often UTF-8 by chance.
	if _, singleByte := p.encoding.(*charmap.Charmap); singleByte && err != nil {
		if err := checkUnmixed(data); err != nil {
			return nil, Reading{}, err
		}
	}
	return p.decode(data)
}

func (p Page) decode(data []byte) ([]byte, Reading, error) {
	text := textfile.WithLF(p.read(data))
	if at := bytes.IndexFunc(text, undefined); at >= 0 {
		return nil, Reading{}, fmt.Errorf("line %d is not %s: give another --encoding, or %s", lineAt(text, at), p.name, saveAsUTF8)
	}
	reading := Reading{Encoding: p.name}
	if at := firstHigh(text); at >= 0 {
		reading.Line = lineAt(text, at)
		reading.Sample = strings.ToValidUTF8(string(cellAt(text, at)), "")
	}
	return bytes.TrimPrefix(text, []byte("\ufeff")), reading, nil
}

// undefined includes the C1 controls, which stand where the ISO 8859 pages have no character.
func undefined(r rune) bool {
	return r == utf8.RuneError || r == 0 || (r > unicode.MaxASCII && unicode.IsControl(r))
}

const saveAsUTF8 = `save the sheet as "CSV UTF-8"`

func assume(data []byte) ([]byte, Reading, error) {
	if err := checkUnmixed(data); err != nil {
		return nil, Reading{}, err
	}
	if at := implausible(data); at >= 0 {
		return nil, Reading{}, doubt(data, at, western)
	}
	text, reading, err := western.decode(data)
	reading.Assumed = true
	return text, reading, err
}

// doubt shows the cell at an offset as first and each of the rivals read it.
func doubt(data []byte, at int, first Page) error {
	var readings strings.Builder
	for _, page := range append([]Page{first}, rivals...) {
		if text := page.read(cellAt(data, at)); page == first || !bytes.ContainsFunc(text, undefined) {
			fmt.Fprintf(&readings, "\n  --encoding %-12s  %q", page.name, text)
		}
	}
	return fmt.Errorf("it does not say what its encoding is, and line %d is not plausible as %s, so nothing was imported.\n"+
		"Either %s, or name the encoding that reads it right, such as:%s", lineAt(data, at), first.name, saveAsUTF8, &readings)
}

func hasMark(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\ufeff")) || bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
}

// firstHigh returns the offset of the first byte outside ASCII, or -1.
func firstHigh(data []byte) int {
	return bytes.IndexFunc(data, func(r rune) bool { return r > unicode.MaxASCII })
}

func lineAt(data []byte, at int) int { return 1 + bytes.Count(data[:at], []byte("\n")) }

// cellAt returns the text around an offset, up to the nearest separators.
func cellAt(data []byte, at int) []byte {
	const reach, separators = 30, ",;\t|\"\n"
	before := data[max(0, at-reach):at]
	after := data[at:min(len(data), at+reach)]
	if end := bytes.IndexAny(after, separators); end >= 0 {
		after = after[:end]
	}
	return bytes.TrimSpace(data[at-len(before)+bytes.LastIndexAny(before, separators)+1 : at+len(after)])
}
