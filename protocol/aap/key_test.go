package aap

import (
	"encoding/pem"
	"strconv"
	"strings"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/rogpeppe/go-internal/txtar"
)

func fixtures(t testing.TB) map[string]string {
	archive, err := txtar.ParseFile("testdata/keys.txtar")
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for _, f := range archive.Files {
		files[f.Name] = string(f.Data)
	}
	return files
}

func TestKeysAsOpenSSLWritesThem(t *testing.T) {
	f := fixtures(t)
	private, public := f["secp256k1.pem"], f["secp256k1.pub"]
	identity := `{"publicKey":` + strconv.Quote(public) + `,"privateKey":` + strconv.Quote(private) + `}`
	for _, text := range []string{private, f["secp256k1-sec1.pem"], strings.ReplaceAll(private, "\n", "\r\n  "), identity} {
		key, err := ParseKey([]byte(text))
		if err != nil || string(key.PrivatePEM()) != private || key.PublicPEM() != public {
			t.Fatalf("%s: %v", text, err)
		}
		for _, form := range []string{public, f["secp256k1-compressed.pub"]} {
			if got, err := parsePublicKey(form); err != nil || !got.IsEqual(key.key.PubKey()) {
				t.Errorf("%s: %v", form, err)
			}
		}
	}
}

func TestKeyRefusals(t *testing.T) {
	f := fixtures(t)
	key, _ := GenerateKey()
	armor := func(label string, v any) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: marshal(v)}))
	}
	withScalar := func(scalar []byte) string {
		return armor("EC PRIVATE KEY", sec1{1, scalar, onCurve.Curve, key.point()})
	}
	for text, cause := range map[string]string{
		f["P-256.pem"]: "not a secp256k1", f["sec1.pem"]: "not a secp256k1", f["secp256k1.pub"]: "public key", f["pkcs8-encrypted.pem"]: "encrypted",
		"{}": "no key", withScalar([]byte{0}): "out of range", withScalar(secp256k1.Params().N.Bytes()): "out of range", withScalar([]byte{1}): "do not match",
	} {
		if _, err := ParseKey([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", text, err, cause)
		}
	}
	offCurve := key.point()
	offCurve.Bytes[64] ^= 1
	for text, cause := range map[string]string{f["P-256.pub"]: "not a secp256k1", armor("PUBLIC KEY", spki{onCurve, offCurve}): "not a point", "": "no key"} {
		if _, err := parsePublicKey(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", text, err, cause)
		}
	}
}

// A private key that is read survives being saved, and never passes as a public one.
func FuzzParseKey(f *testing.F) {
	for _, text := range fixtures(f) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, errPublic := parsePublicKey(text)
		key, err := ParseKey([]byte(text))
		if err != nil {
			return
		}
		if again, err := ParseKey(key.PrivatePEM()); errPublic == nil || err != nil || again.PublicID() != key.PublicID() {
			t.Fatalf("as public: %v; saved again: %v", errPublic, err)
		}
	})
}
