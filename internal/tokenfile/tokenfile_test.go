package tokenfile

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const token = "eyJhbGciOiJFUzI1NiJ9.e30.c2ln"

func TestEverySavedFormGivesTheToken(t *testing.T) {
	file := filepath.Join(t.TempDir(), "token")
	for _, form := range []string{
		"T", "\ufeffT\r\n", `"T"`, "'T'\n", "Authorization: Bearer T\n", token[:9] + "\r\n  " + token[9:],
		`{"access_token": "theirs", "id_token": "T"}`, `{"access_token": "T", "status": "ok"}`,
		`{"count": 1, "value": "T"}`, `{"kind": "TokenRequest", "status": {"token": "T"}}`,
	} {
		saved := regexp.MustCompile(`\bT\b`).ReplaceAllString(form, token)
		if err := os.WriteFile(file, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Read(file); got != token || err != nil {
			t.Errorf("from %q: got %q, %v", form, got, err)
		}
	}
}

func TestJSONWithoutATokenIsRefused(t *testing.T) {
	for _, text := range []string{`{"error": "s3cr3t"}`, `{"id_token": "s3cr3t`} {
		if _, err := Identity([]byte(text)); err == nil || strings.Contains(err.Error(), "s3cr3t") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func FuzzFind(f *testing.F) {
	for _, seed := range []string{"", "Bearer ", "authorization: DPoP ", "\n\t"} {
		f.Add(seed, uint8(5))
	}
	f.Fuzz(func(t *testing.T, lead string, cut uint8) {
		at := int(cut) % len(token)
		if got := Find([]byte(lead + token[:at] + "\n" + token[at:] + "\n")); !strings.HasSuffix(got, token) {
			t.Fatalf("got %q", got)
		}
	})
}
