package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func saved(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "a file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wide[T uint16 | rune](order binary.ByteOrder, units []T) string {
	data, _ := binary.Append(nil, order, units)
	return string(data)
}

func powerShell(text string) string {
	return wide(binary.LittleEndian, utf16.Encode([]rune(byteOrderMark+text)))
}

func TestEverySavedFormReadsTheSame(t *testing.T) {
	const want = "zoë 🤖 \ufffd\n\nend\n"
	for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
		text := strings.ReplaceAll(want, "\n", end)
		marked := []rune(byteOrderMark + text)
		for _, content := range []string{
			text, byteOrderMark + text, powerShell(text), powerShell(byteOrderMark + text), wide(binary.BigEndian, utf16.Encode(marked)),
			wide(binary.LittleEndian, marked), wide(binary.BigEndian, marked),
		} {
			for _, read := range []func(string) ([]byte, error){Read, ReadLarge} {
				if got, err := read(saved(t, content)); err != nil || string(got) != want {
					t.Errorf("%q: got %q, %v", content, got, err)
				}
			}
		}
	}
}

func TestReadRefusals(t *testing.T) {
	for path, cause := range map[string]string{
		saved(t, powerShell("abc")[2:]):             "UTF-16 without a byte-order mark",
		saved(t, powerShell("abc")+"\n"):            "marked as UTF-16",
		saved(t, powerShell("🤖")[:4]):               "marked as UTF-16",
		saved(t, "a\r\ncaf\xe9"):                    "line 2 is not UTF-8",
		saved(t, "PK\x03\x04\x00"):                  "workbook",
		saved(t, ""):                                "empty",
		saved(t, byteOrderMark+" \r\n"):             "empty",
		saved(t, strings.Repeat("a", smallLimit+1)): "larger than 1 MiB",
		"/dev/zero":                                 "larger than 1 MiB",
		t.TempDir():                                 "directory",
	} {
		if _, err := Read(path); err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want the path and %q", err, cause)
		}
	}
	if _, err := Read(filepath.Join(t.TempDir(), "none")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	if got, err := ReadLarge(saved(t, strings.Repeat("a", smallLimit+1))); len(got) != smallLimit+1 {
		t.Errorf("a large file: %v", err)
	}
}

func TestStandardInput(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func(stdin *os.File) { os.Stdin = stdin }(os.Stdin)
	os.Stdin = r
	if _, err := w.WriteString(powerShell("piped\r\n")); errors.Join(err, w.Close()) != nil {
		t.Fatal(err)
	}
	if got, err := Read("-"); string(got) != "piped\n" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestReadSecret(t *testing.T) {
	for content, want := range map[string]string{
		"s3cr3t": "s3cr3t", powerShell("\r\n \r\ns3cr3t\r\n\r\n"): "s3cr3t", "s3 cr3t\n": "s3 cr3t",
		`" s3cr3t "`: " s3cr3t ", `"s3cr3t"`: `"s3cr3t"`, `"`: `"`,
	} {
		if got, err := ReadSecret(saved(t, content)); got != want {
			t.Errorf("%q: got %q, %v", content, got, err)
		}
	}
	for content, cause := range map[string]string{
		"s3cr3t \r\n": "spaces", "\ts3cr3t": "spaces", "s3cr3t\u00a0": "spaces", "s3cr3t\ns3cr3t": "more than one line", "s3cr3t\xe9": "not UTF-8",
	} {
		if _, err := ReadSecret(saved(t, content)); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "s3cr3t") {
			t.Errorf("%q: got %v, want %q", content, err, cause)
		}
	}
}

// Whatever is accepted is in the normal form, and reads the same again when saved as UTF-16.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a\r\nb", powerShell("é🤖\r"), "caf\xe9", "\xff\xfe\x00\x00a\x00\x00\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := Decode(data)
		if err != nil {
			return
		}
		again, err := Decode([]byte(powerShell(string(text))))
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || err != nil || !bytes.Equal(again, text) {
			t.Fatalf("%q, then %q, %v", text, again, err)
		}
	})
}

// FuzzSecretsAndPEM wants a secret to be a whole line of its file, and PEM to lose only what stands before a line.
func FuzzSecretsAndPEM(f *testing.F) {
	for _, seed := range []string{"1234\r\n\r\n", `" 12"`, " 12", "1\n2", "  -----END A-----\ufeff-----BEGIN B-----\n\tAAAA"} {
		f.Add([]byte(seed))
	}
	path, blanks := filepath.Join(f.TempDir(), "a file"), strings.NewReplacer(" ", "", "\t", "", "\n", "", "\ufeff", "")
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		text, err := Read(path)
		if err != nil {
			return
		}
		if secret, err := ReadSecret(path); err == nil {
			if whole := strings.TrimSpace(string(text)); strings.Contains(secret, "\n") || (secret != whole && `"`+secret+`"` != whole) {
				t.Fatalf("the secret of %q is read as %q", text, secret)
			}
		}
		if pem, err := ReadPEM(path); err != nil || blanks.Replace(string(pem)) != blanks.Replace(string(text)) || bytes.Contains(pem, []byte("\n ")) {
			t.Fatalf("%q is read as %q: %v", text, pem, err)
		}
	})
}
