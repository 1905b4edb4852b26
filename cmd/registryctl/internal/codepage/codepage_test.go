package codepage

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"
)

func page(t testing.TB, name string) (p Page) {
	t.Helper()
	if err := p.UnmarshalText([]byte(name)); err != nil {
		t.Fatal(err)
	}
	return p
}

func sheet(cell string) string { return "id;name\na;" + cell + ";\n" }

func saved(t testing.TB, name, text string) []byte {
	t.Helper()
	data, err := page(t, name).encoding.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	if err != nil {
		t.Fatalf("%q in %s: %v", text, name, err)
	}
	return []byte(data)
}

// Each cell is a file's only evidence, which is the hardest case.
func TestWesternTextIsAssumed(t *testing.T) {
	for _, cell := range []string{
		"Zoë", "José Muñoz", "¿Quién paga?", "Müller & Söhne", "Straße", "Hélène", "François", "Genève", "Contrôle qualité", "Château",
		"L’équipe d’été", "Cœur", "Anaïs", "Maître", "Août", "Crème brûlée", "Ação", "São João", "Gestões", "Inês", "Città", "Niccolò", "più",
		"Søren Kjær", "Bjørn", "Tromsø", "Malmö", "Åsa", "Hyvää päivää", "Þórður", "Guðrún", "Col·legi", "Oekraïense", "Škoda",
		"€ 5 – “net”", "£20", "12 m²", "20 °C", "Nº 3", "Acme™", "© Acme®", "Acme’s bot…", "„Büro“", "« oui »", "a\u00a0b", "½ × 2",
	} {
		text, reading, err := Page{}.Decode(saved(t, "1252", sheet(cell)))
		want := Reading{Encoding: "windows-1252", Assumed: true, Line: 2, Sample: cell}
		if err != nil || string(text) != sheet(cell) || reading != want {
			t.Errorf("%s: got %q, %+v, %v", cell, text, reading, err)
		}
	}
}

func TestOtherTextStopsUntilItsEncodingIsNamed(t *testing.T) {
	for name, cells := range map[string][]string{
		"windows-1250": {"Zespół płatności", "Łukasz", "Michał", "Gdańsk", "Wałęsa", "Księgowość", "Żaneta", "SPÓŁKA", "ZESPÓŁ Kraków",
			"Dvořák", "Jiří", "Čech", "Oddělení", "Účetní", "Plzeň", "Kováč", "Győr", "Petőfi", "Műszaki", "Petrović", "Đorđe", "Plăţi", "Braşov",
			"Müller, Schäfer, Köln, José, Dvořák"},
		"windows-1251": {"Платежи", "ИТ", "Юля"},
		"windows-1253": {"Πληρωμές"},
		"windows-1254": {"Yılmaz", "Şahin", "Doğan", "İstanbul", "Ödeme işlemleri"},
		"windows-1257": {"Bērziņš", "Jānis", "Eglė", "Mokėjimų"},
		"iso-8859-2":   {"Zespół płatności", "Śląsk"},
		"macintosh":    {"Müller", "José", "Jörg", "Zoë", "García", "Peña", "François"},
		"cp850":        {"Müller", "José", "Jörg", "Peña"},
		"shift_jis":    {"経理部"},
		"gbk":          {"支付团队"},
	} {
		for _, cell := range cells {
			data := saved(t, name, sheet(cell))
			text, _, err := Page{}.Decode(data)
			if err == nil || !strings.Contains(err.Error(), "line 2 is not plausible") {
				t.Errorf("%s in %s: got %q, %v", cell, name, text, err)
				continue
			}
			offer := fmt.Sprintf("--encoding %-12s  %q", name, cell[strings.LastIndex(cell, ", ")+1:])
			if asian := name == "shift_jis" || name == "gbk"; !asian && !strings.Contains(err.Error(), strings.Replace(offer, `" `, `"`, 1)) {
				t.Errorf("%s in %s: the right reading is not offered: %v", cell, name, err)
			}
			if text, reading, err := page(t, name).Decode(data); string(text) != sheet(cell) || reading.Assumed || reading.Line != 2 {
				t.Errorf("%s as %s: got %q, %+v, %v", cell, name, text, reading, err)
			}
		}
	}
}

func TestUnicodeStaysAsItIs(t *testing.T) {
	want := sheet("Zespół, 5 kΩ, A\u030a, «AMANHÃ»")
	if text, _, err := page(t, "utf-8").Decode([]byte("ZoÃ«, ZESPӣ")); string(text) != "ZoÃ«, ZESPӣ" {
		t.Errorf("what the user vouches for: got %q, %v", text, err)
	}
	if text, _, err := (Page{}).Decode([]byte("\ufeffVΣ")); string(text) != "VΣ" {
		t.Errorf("what is marked as Unicode: got %q, %v", text, err)
	}
	for _, c := range []struct {
		Page
		data []byte
	}{
		{Page{}, []byte(want)}, {page(t, "UTF8"), []byte("\ufeff" + want)},
		{page(t, "utf-16"), saved(t, "utf-16be", "\ufeff"+want)}, {page(t, "utf-16le"), saved(t, "utf-16le", want)},
	} {
		if text, reading, err := c.Decode(c.data); string(text) != want || reading.Assumed {
			t.Errorf("%q as %q: got %q, %v", c.data, c.name, text, err)
		}
	}
}

func TestContradictionsAreRefused(t *testing.T) {
	for _, c := range []struct{ encoding, data, want string }{
		{"", "café\ncaf\xe9\n", "line 1 is UTF-8 and line 2 is not"},
		{"1250", "caf\xe9\ncafé\n", "line 2 is UTF-8 and line 1 is not"},
		{"", "id\ncafé caf\xe9\n", "line 2 is not plausible"},
		{"", "\ufeffid\ncaf\xe9", "marked as Unicode, but line 2"},
		{"gbk", "\ufeffid\ncaf\xe9", "marked as Unicode, but line 2"},
		{"1250", "Zespół", "leave out --encoding"},
		{"1250", "\xff\xfea\x00", "leave out --encoding"},
		{"1250", "PK\x03\x04\xff", "workbook"},
		{"1252", "id\nM\x81ller", "line 2 is not cp1252"},
		{"iso-8859-2", "p\xb3atno\x9cci", "line 1 is not iso-8859-2"},
		{"", "\ufeffid\nZespÃ³Å‚", `line 2 has "ZespÃ³Å‚"`},
		{"", "id\nZesp\ufffd", "garbled"},
		{"utf-8", "caf\xe9", "line 1 is not UTF-8"},
	} {
		var p Page
		if c.encoding != "" {
			p = page(t, c.encoding)
		}
		if text, _, err := p.Decode([]byte(c.data)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q as %q: got %q, %v", c.data, c.encoding, text, err)
		}
	}
	for _, name := range []string{"", "ansi", "iso-2022-kr", "utf-7"} {
		if new(Page).UnmarshalText([]byte(name)) == nil {
			t.Errorf("%q passed as an encoding", name)
		}
	}
}

// Whatever is accepted is in the normal form, and a guess is never silent.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a\r\nb", "caf\xe9", "SP\xd3\xa3KA", "\xff\xfea\x00", "\xb3"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, p := range []Page{{}, rivals[0], page(t, "shift_jis"), page(t, "utf-16le")} {
			text, reading, err := p.Decode(data)
			silent := !utf8.Valid(data) && !hasMark(data) && !bytes.HasPrefix(data, []byte{0, 0}) && reading.Encoding == ""
			if err == nil && (!utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || silent) {
				t.Fatalf("%q as %q: got %q, %+v", data, p.name, text, reading)
			}
		}
	})
}
