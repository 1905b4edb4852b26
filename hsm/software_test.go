package hsm_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
)

func TestSoftware(t *testing.T) { testKeystore(t, hsm.NewSoftware(hsm.NewMasterKey())) }

func TestReseal(t *testing.T) {
	from, to := hsm.NewSoftware(hsm.NewMasterKey()), hsm.NewSoftware(hsm.NewMasterKey())
	for _, a := range algorithms {
		key := generate(t, from, a)
		_, err := to.Reseal(key, from)
		expectError(t, err, hsm.ErrKeyMissing, "another master key")
		moved, err := from.Reseal(key, to)
		must(t, err)
		key.Sealed = moved.Sealed
		must(t, open(t, to, key)())
		_, err = from.Open(t.Context(), key)
		expectError(t, err, hsm.ErrKeyMissing)
	}
}

func TestAlteredSealNeverOpens(t *testing.T) {
	store := hsm.NewSoftware(hsm.NewMasterKey())
	key := generate(t, store, jose.Ed25519)
	for i := range key.Sealed {
		flipped := bytes.Clone(key.Sealed)
		flipped[i] ^= 1
		for _, sealed := range [][]byte{flipped, key.Sealed[:i]} {
			_, err := store.Open(t.Context(), hsm.Key{ID: key.ID, Public: key.Public, Sealed: sealed})
			expectError(t, err, hsm.ErrKeyMissing)
		}
	}
}

func TestImport(t *testing.T) {
	store := hsm.NewSoftware(hsm.NewMasterKey())
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	key, err := store.Import(newID(), private)
	must(t, err)
	if !public.Equal(key.Public.Crypto()) || bytes.Contains(key.Sealed, private.Seed()) {
		t.Error("the key is another one, or is not encrypted")
	}
	must(t, open(t, store, key)())

	private[0] ^= 1
	_, err = store.Import(newID(), private)
	expectError(t, err, nil, "does not match")
	p384, err := jose.Generate(jose.P384)
	must(t, err)
	_, err = store.Import(newID(), p384)
	expectError(t, err, hsm.ErrUnsupported)
}

func TestSecretsDoNotPrint(t *testing.T) {
	show := func(value any) string {
		var out bytes.Buffer
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&out, verb, value)
		}
		for _, h := range []slog.Handler{slog.NewTextHandler(&out, nil), slog.NewJSONHandler(&out, nil)} {
			var record slog.Record
			record.Add("value", value, "nested", struct{ Field any }{value})
			must(t, h.Handle(t.Context(), record))
		}
		return out.String()
	}
	a, b := hsm.NewMasterKey(), hsm.NewMasterKey()
	for _, pair := range [][2]any{{a, b}, {&a, &b}, {hsm.TokenConfig{PIN: "1234"}, hsm.TokenConfig{PIN: "5678"}}} {
		if show(pair[0]) != show(pair[1]) {
			t.Errorf("a %T prints its secret: %s", pair[0], show(pair[0]))
		}
	}
}

func TestParseMasterKey(t *testing.T) {
	key := hsm.NewMasterKey()
	for _, text := range []string{
		key.Text(), "\n " + strings.ToUpper(key.Text()) + "\r\n",
		base64.StdEncoding.EncodeToString(key[:]), base64.RawURLEncoding.EncodeToString(key[:]),
	} {
		if got, err := hsm.ParseMasterKey(text); err != nil || got != key {
			t.Errorf("%q: %v", text, err)
		}
	}
	for _, text := range []string{"", key.Text()[:62], key.Text()[:63], key.Text() + "00", strings.Repeat("0", 64), "a passphrase"} {
		_, err := hsm.ParseMasterKey(text)
		expectError(t, err, nil, "master key")
	}
}

func FuzzParseMasterKey(f *testing.F) {
	f.Add(strings.Repeat("a1", 32))
	f.Add(strings.Repeat("B", 42) + "A=\n")
	f.Add("short")
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := hsm.ParseMasterKey(text); err == nil {
			if again, err := hsm.ParseMasterKey(key.Text()); err != nil || again != key {
				t.Errorf("Text does not read back: %v", err)
			}
		}
	})
}
