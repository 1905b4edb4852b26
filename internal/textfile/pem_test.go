package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReadPEMKeepsEveryBlock(t *testing.T) {
	const block = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"
	const want = block + "\n" + block + "\n"
	for name, text := range map[string]string{
		"plain":             want,
		"byte-order marks":  strings.Repeat(byteOrderMark+block+"\r\n", 2),
		"no final line end": block + block + "\n",
		"both":              strings.Repeat(byteOrderMark+block, 2) + "\n",
		"indented":          "  " + strings.ReplaceAll(want, "\n", "\n\t "),
	} {
		path := filepath.Join(t.TempDir(), "chain.pem")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadPEM(path); err != nil || string(got) != want {
			t.Errorf("%s: got %q: %v", name, got, err)
		}
	}
}
