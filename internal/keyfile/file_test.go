package keyfile

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"strings"
	"testing"
)

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func publicInFile(content string) (string, error) {
	text, err := decodeKey([]byte(content))
	if err != nil {
		return "", err
	}
	key, err := ParsePublic(text)
	if err != nil {
		return "", err
	}
	return key.PEM(), nil
}

func TestPublicKeysInDER(t *testing.T) {
	f := fixtures(t)
	for _, name := range []string{"ed25519.pub", "P-256.pub", "P-384.pub"} {
		for _, end := range []string{"", "\n", "\r\n"} {
			if got, err := publicInFile(string(der(f[name])) + end); got != f[name] {
				t.Errorf("%s with %q: got %q, %v", name, end, got, err)
			}
		}
	}
}

func TestBarePoint(t *testing.T) {
	want := fixtures(t)["P-256.pub"]
	if got, err := publicInFile(string(der(want)[26:])); got != want {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestOtherFilesAreNamed(t *testing.T) {
	f := fixtures(t)
	other, err := x509.ParsePKIXPublicKey(der(f["rsa.pub"]))
	if err != nil {
		t.Fatal(err)
	}
	p256 := string(der(f["P-256.pub"]))
	for cause, inputs := range map[string][]string{
		"this is a private key": {string(der(f["P-256.pem"])), string(der(f["pkcs8-encrypted.pem"])), string(der(f["rsa.pem"]))},
		"is RSA":                {string(der(f["rsa.pub"])), string(x509.MarshalPKCS1PublicKey(other.(*rsa.PublicKey)))},
		"DER is broken":         {p256[:50], p256 + p256},
		"(CSR)":                 {armor("NEW CERTIFICATE REQUEST", nil)},
		"openssl pkcs7 -in":     {armor("PKCS7", nil)},
		"gpg --export-ssh-key":  {"-----BEGIN PGP PUBLIC KEY BLOCK-----\n\nmDME\n=abcd\n-----END PGP PUBLIC KEY BLOCK-----\n", "\x98\x33\x04\x00"},
		"not a key in DER":      {p256[len(p256)-65 : len(p256)-1]},
		"keytool":               {"\xfe\xed\xfe\xed\x00\x00\x00\x02"},
		"openssl base64 -d":     {inBase64(f["P-256.pub"])},
		"bare bytes":            {strings.Repeat("\xff", 32), "0\x02" + strings.Repeat("\xff", 30)},
		"32 bytes in base64":    {inBase64(strings.Repeat("0", 32))},
		"jq -r .pem":            {`{"pem": "-----BEGIN PUBLIC KEY-----", "algorithm": "EC_SIGN_P256_SHA256"}`},
		"az keyvault":           {`{"attributes": {}, "key": {"kty": "EC", "d": null}}`},
	} {
		for _, input := range inputs {
			_, err := publicInFile(input)
			checkRefusal(t, input, err, cause)
		}
	}
}

func TestCertificateForms(t *testing.T) {
	want := fixtures(t)["certificate.pem"]
	raw := string(der(want))
	for _, form := range append(mangled(want), raw, raw+"\n", inBase64(raw), inBase64(want), "# Soci\xe9t\xe9\n"+want) {
		text, err := DecodeCertificates([]byte(form))
		if block, _ := pem.Decode(text); err != nil || block == nil || string(block.Bytes) != raw {
			t.Errorf("%.60q: got %.60q, %v", form, text, err)
		}
	}
	for _, form := range []string{raw + raw, want + strings.ReplaceAll(want, "\n", " ")} {
		if text, err := DecodeCertificates([]byte(form)); string(text) != want+want {
			t.Errorf("of two certificates, got %q, %v", text, err)
		}
	}
	if text, _ := DecodeCertificates([]byte("# Ours\n" + want)); string(text) != "# Ours\n"+want {
		t.Errorf("sound PEM became %q", text)
	}
}

func TestCertificateRefusals(t *testing.T) {
	f := fixtures(t)
	for cause, inputs := range map[string][]string{
		"no PEM certificate": {f["P-256.pem"], string(der(f["P-256.pub"])), "<html>"},
		"damaged":            {f["certificate.pem"][:200], armor("CERTIFICATE", der(f["certificate.pem"])[:200])},
		"openssl x509 -in":   {armor("TRUSTED CERTIFICATE", der(f["certificate.pem"]))},
		"(CSR)":              {armor("CERTIFICATE REQUEST", nil)},
	} {
		for _, input := range inputs {
			_, err := DecodeCertificates([]byte(input))
			checkRefusal(t, input, err, cause)
		}
	}
}

// Callers count on a file that passes to hold a certificate.
func FuzzDecodeCertificates(f *testing.F) {
	certificate := fixtures(f)["certificate.pem"]
	for _, seed := range []string{certificate, string(der(certificate)), inBase64(certificate), " "} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := DecodeCertificates(data)
		if err == nil && len(bytes.TrimSpace(text)) > 0 && !x509.NewCertPool().AppendCertsFromPEM(text) {
			t.Fatalf("%q passed as %q", data, text)
		}
	})
}
