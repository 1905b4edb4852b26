package keyfile

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/agentroot/agentroot/internal/jose"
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

func der(text string) []byte {
	block, _ := pem.Decode([]byte(text))
	return block.Bytes
}

func armor(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func sesame() ([]byte, error) { return []byte("sesame"), nil }

// mangled returns PEM as editors, shells and configuration files leave it.
func mangled(text string) []string {
	forms := []string{"\ufeff\n\n" + text + "\n\n", "Bag Attributes: none\n" + text}
	for _, end := range []string{"\n", "\r\n", "\n    ", "\n\u00a0\u00a0", " ", `\n`, `\r\n`} {
		forms = append(forms, strings.ReplaceAll(text, "\n", end))
	}
	return forms
}

func TestPublicForms(t *testing.T) {
	f := fixtures(t)
	for _, name := range []string{"ed25519", "P-256", "P-384"} {
		want := f[name+".pub"]
		jwk := f[name+".pub.jwk"]
		for _, form := range append(mangled(want), strings.ReplaceAll(want, "\n", ""), jwk, `{"keys":[`+jwk+`]}`,
			base64.StdEncoding.EncodeToString(der(want)), base64.RawURLEncoding.EncodeToString(der(want))) {
			if key, err := ParsePublic([]byte(form)); err != nil || key.PEM() != want {
				t.Errorf("ParsePublic(%q) = %q, %v", form, key.PEM(), err)
			}
		}
		for _, value := range []string{strconv.Quote(want), strconv.Quote(jwk), jwk} {
			if key, err := ParsePublicJSON([]byte(value)); err != nil || key.PEM() != want {
				t.Errorf("ParsePublicJSON(%s) = %q, %v", value, key.PEM(), err)
			}
		}
	}
	for _, value := range []string{"", "null", "7", `["a"]`, `""`, "{}"} {
		if _, err := ParsePublicJSON([]byte(value)); err == nil {
			t.Errorf("ParsePublicJSON(%s) passed", value)
		}
	}
}

func TestPrivateForms(t *testing.T) {
	f := fixtures(t)
	for private, public := range map[string]string{
		"ed25519.pem": "ed25519.pub", "ed25519.jwk": "ed25519.pub", "seed.hex": "ed25519.pub", "pkcs8-encrypted.pem": "ed25519.pub",
		"P-256.pem": "P-256.pub", "P-256.jwk": "P-256.pub", "sec1.pem": "P-256.pub", "sec1-encrypted.pem": "P-256.pub",
		"P-384.pem": "P-384.pub", "P-384.jwk": "P-384.pub",
		"ssh": "ssh.pub", "ssh-encrypted": "ssh.pub", "ssh-ecdsa": "ssh-ecdsa.pub",
	} {
		want, err := ParsePublic([]byte(f[public]))
		if err != nil {
			t.Fatalf("%s: %v", public, err)
		}
		forms := []string{f[private]}
		if strings.HasPrefix(f[private], "-----") {
			forms = mangled(f[private])
		}
		for _, form := range forms {
			asked := false
			key, err := ParsePrivate([]byte(form), func() ([]byte, error) { asked = true; return sesame() })
			if err != nil || asked != strings.Contains(private, "encrypted") {
				t.Fatalf("%s as %q: %v, asked %v", private, form, err, asked)
			}
			saved, _ := MarshalPrivate(key)
			if key, err = ParsePrivate(saved, nil); err != nil {
				t.Fatalf("%s, saved again: %v", private, err)
			}
			if got, _ := jose.NewPublicKey(key.Public()); got.Thumbprint() != want.Thumbprint() {
				t.Errorf("%s is not the private half of %s", private, public)
			}
		}
	}
}

// checkRefusal demands an error that names cause and repeats no stretch of the input's key material.
func checkRefusal(t *testing.T, input string, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("%.70q: got %v, want %q", input, err, cause)
		return
	}
	for word := range strings.FieldsSeq(err.Error()) {
		if len(word) >= 16 && strings.Contains(input, word) {
			t.Errorf("the error repeats %q", word)
		}
	}
}

func TestPublicRefusals(t *testing.T) {
	f := fixtures(t)
	ed, p256 := der(f["ed25519.pub"]), der(f["P-256.pub"])
	offCurve := bytes.Clone(p256)
	offCurve[len(offCurve)-1] ^= 1
	for cause, inputs := range map[string][]string{
		"this is a private key": {
			f["ed25519.pem"], f["sec1.pem"], f["rsa.pem"], f["ssh"], f["pkcs8-encrypted.pem"], f["P-256.jwk"],
			f["ed25519.pub"] + f["ed25519.pem"], `{"keys":[` + f["ed25519.jwk"] + `]}`, `{"kty":"oct","k":"c2VjcmV0"}`,
			armor("PUBLIC KEY", der(f["ed25519.pem"])), base64.StdEncoding.EncodeToString(der(f["P-384.pem"])),
			base64.StdEncoding.EncodeToString(der(f["ssh"])), base64.StdEncoding.EncodeToString([]byte(f["ed25519.pem"])),
			"PuTTY-User-Key-File-3: ssh-ed25519",
		},
		"may be a private key": {f["seed.hex"]},
		"is RSA":               {f["rsa.pub"], `{"kty":"RSA","n":"AQAB","e":"AQAB"}`, armor("RSA PUBLIC KEY", ed)},
		"is secp256k1":         {f["secp256k1.pub"], strings.Replace(f["P-256.pub.jwk"], "P-256", "secp256k1", 1)},
		"is X25519":            {f["x25519.pub"]},
		"is Ed448":             {f["ed448.pub"]},
		"is P-521":             {f["P-521.pub"]},
		"small-order":          {armor("PUBLIC KEY", slices.Concat(ed[:12], make([]byte, 32)))},
		"not a point":          {armor("PUBLIC KEY", offCurve), armor("PUBLIC KEY", slices.Concat(ed[:12], []byte{2}, make([]byte, 31)))},
		"is compressed":        {f["compressed.pub"]},
		"not name its curve":   {f["explicit.pub"]},
		"DER is broken":        {armor("PUBLIC KEY", ed[:40]), armor("PUBLIC KEY", slices.Concat(ed, []byte{0})), armor("PUBLIC KEY", nil)},
		"base64 is damaged":    {strings.Replace(f["ed25519.pub"], "MCow", "MC..", 1)},
		"no matching END":      {f["ed25519.pub"][:60]},
		"several keys":         {f["ed25519.pub"] + f["P-256.pub"], f["ssh.pub"] + f["ssh-ecdsa.pub"], f["ssh.pub"] + f["P-256.pub"], `{"keys":[{},{}]}`},
		"certificate":          {f["certificate.pem"], f["ssh-cert.pub"], base64.StdEncoding.EncodeToString(der(f["certificate.pem"]))},
		"line is damaged":      {f["ssh.pub"][:40]},
		"not well-formed":      {`{"kty":"OKP","kty":"EC"}`, f["ed25519.jwk"][:50]},
		"must be exactly":      {strings.Replace(f["P-256.pub.jwk"], `"EC"`, `"ec"`, 1)},
		"not a JWK":            {`{"name":"a"}`},
		"known form":           {"agent.pub", "my key"},
		"empty":                {" \n"},
	} {
		for _, input := range inputs {
			_, err := ParsePublic([]byte(input))
			checkRefusal(t, input, err, cause)
			if errors.Is(err, ErrPrivateKey) != (cause == "this is a private key") {
				t.Errorf("%.70q: %v", input, err)
			}
		}
	}
}

func TestPrivateRefusals(t *testing.T) {
	f := fixtures(t)
	// An OpenSSH file ends with the seed, the public half again and the comment.
	public, _ := ParsePublic([]byte(f["ssh.pub"]))
	torn := der(f["ssh"])
	torn[bytes.LastIndex(torn, public.Crypto().(ed25519.PublicKey))-1] ^= 1
	for cause, inputs := range map[string][]string{
		ErrPublicKey.Error(): {f["ed25519.pub"], f["P-256.pub.jwk"], f["ssh.pub"]},
		"openssl pkey -in":   {f["pkcs8-encrypted.pem"], f["sec1-encrypted.pem"], f["scrypt.pem"]},
		"ssh-keygen -p":      {f["ssh-encrypted"]},
		"is RSA":             {f["rsa.pem"]},
		"is secp256k1":       {f["secp256k1.pem"], f["secp256k1-sec1.pem"]},
		"is X25519":          {f["x25519.pem"]},
		"is Ed448":           {f["ed448.pem"]},
		"is P-521":           {f["P-521.pem"]},
		"do not match":       {armor(openSSHLabel, torn), strings.Replace(f["ed25519.pub.jwk"], "{", `{"d":"`+strings.Repeat("A", 43)+`",`, 1)},
		"DER is broken":      {armor("PRIVATE KEY", der(f["P-256.pem"])[:50])},
		"several keys":       {f["ed25519.pem"] + f["P-256.pem"]},
		"certificate":        {f["certificate.pem"]},
		"known form":         {f["seed.hex"][:62]},
	} {
		for _, input := range inputs {
			_, err := ParsePrivate([]byte(input), nil)
			checkRefusal(t, input, err, cause)
		}
	}
}

func TestPassphraseFaults(t *testing.T) {
	f := fixtures(t)
	for _, name := range []string{"pkcs8-encrypted.pem", "sec1-encrypted.pem", "ssh-encrypted"} {
		for _, wrong := range []string{"", "barley"} {
			if _, err := ParsePrivate([]byte(f[name]), func() ([]byte, error) { return []byte(wrong), nil }); !errors.Is(err, errPassphrase) {
				t.Errorf("%s with %q: %v", name, wrong, err)
			}
		}
		if _, err := ParsePrivate([]byte(f[name]), func() ([]byte, error) { return nil, io.EOF }); !errors.Is(err, io.EOF) {
			t.Errorf("%s with no terminal: %v", name, err)
		}
	}
	if _, err := ParsePrivate([]byte(f["scrypt.pem"]), sesame); !errors.Is(err, ErrEncrypted) {
		t.Errorf("scrypt: %v", err)
	}
}

func TestHexPublic(t *testing.T) {
	want := fixtures(t)["ed25519.pub"]
	digits := hex.EncodeToString(der(want)[12:])
	if key, err := ParseHexPublic(strings.ToUpper(digits) + "\n"); err != nil || key.PEM() != want {
		t.Errorf("got %q, %v", key.PEM(), err)
	}
	for _, text := range []string{digits[2:], digits + "00", "zz" + digits[2:], strings.Repeat("0", 64)} {
		if _, err := ParseHexPublic(text); err == nil {
			t.Errorf("%q passed", text)
		}
	}
}

// No text is both a public and a private key, and a key that is read survives its normal form.
func FuzzParse(f *testing.F) {
	for _, text := range fixtures(f) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		public, errPublic := ParsePublic(text)
		private, errPrivate := ParsePrivate(text, nil)
		if errPublic == nil && errPrivate == nil {
			t.Fatal("a private key passed as a public one")
		}
		if errPrivate == nil {
			if public, errPublic = jose.NewPublicKey(private.Public()); errPublic != nil {
				t.Fatal(errPublic)
			}
		}
		if errPublic == nil {
			if again, err := ParsePublic([]byte(public.PEM())); err != nil || again.Thumbprint() != public.Thumbprint() {
				t.Fatalf("the normal form reads differently: %v", err)
			}
		}
	})
}
