package jose

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/hex"
	"strings"
	"testing"
)

// The key of RFC 8037, appendix A.
var (
	rfcJWK = JWK{Kty: "OKP", Crv: "Ed25519", X: "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}
	rfcD   = "nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A"
)

func newSigner(t testing.TB, a Algorithm) Signer {
	key, err := Generate(a)
	if err != nil {
		t.Fatal(err)
	}
	signer, err := NewSigner(key)
	if err != nil {
		t.Fatal(err)
	}
	return signer
}

func TestRFC8037(t *testing.T) {
	key, err := rfcJWK.PrivateKey(rfcD)
	if err != nil {
		t.Fatal(err)
	}
	signer, _ := NewSigner(key)
	if got := signer.Public.Thumbprint(); got != "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k" {
		t.Errorf("thumbprint %s", got)
	}
	signature, _ := signer.Sign([]byte("eyJhbGciOiJFZERTQSJ9.RXhhbXBsZSBvZiBFZDI1NTE5IHNpZ25pbmc"))
	if got := Base64.EncodeToString(signature); got != "hgyY0il_MGCjP0JzlnLWG1PPOt7-09PGcvMg3AIbQR6dWbhijcNR4ki4iylGjg5BhVsPt9g7sVvpAr_MuM0KAg" {
		t.Errorf("signature %s", got)
	}
}

func TestKeySurvivesItsForms(t *testing.T) {
	for a := range suites {
		key := newSigner(t, a).Public
		fromDER, _ := ParseDER(key.DER())
		fromJWK, _ := key.JWK().PublicKey()
		if key.Algorithm() != a || fromDER.Thumbprint() != key.Thumbprint() || fromJWK.PEM() != key.PEM() {
			t.Errorf("%s changed on its way", a)
		}
	}
}

func TestLeadingZerosAreKept(t *testing.T) {
	scalar := make([]byte, 32)
	scalar[30], scalar[31] = 1, 123 // 379, whose point's x starts with a zero byte
	key, _ := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar)
	signer, err := NewSigner(key)
	if x, _ := Base64.DecodeString(signer.Public.JWK().X); err != nil || len(x) != 32 || x[0] != 0 {
		t.Fatalf("x is %x, %v", x, err)
	}
	if again, err := signer.Public.JWK().PrivateKey(Base64.EncodeToString(scalar)); err != nil || !key.Equal(again) {
		t.Errorf("the private JWK: %v", err)
	}
	for found := false; !found; { // one signature in 128 has a short r or s
		signature, _ := signer.Sign([]byte("m"))
		if !signer.Public.Verify([]byte("m"), signature) {
			t.Fatalf("%x does not verify", signature)
		}
		found = signature[0] == 0 || signature[32] == 0
	}
}

func TestKeyRefusals(t *testing.T) {
	for point, cause := range map[string]string{
		"01" + strings.Repeat("00", 31):        "small-order",
		"ec" + strings.Repeat("ff", 30) + "7f": "small-order",
		"02" + strings.Repeat("00", 31):        "not a point",
		"f0" + strings.Repeat("ff", 30) + "7f": "not a canonical",
		"03":                                   "not a point",
	} {
		raw, _ := hex.DecodeString(point)
		if _, err := NewPublicKey(ed25519.PublicKey(raw)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", point, err, cause)
		}
	}
	p521, _ := ecdsa.GenerateKey(elliptic.P521(), rand.Reader)
	if _, err := NewSigner(p521); err == nil {
		t.Error("P-521 passed")
	}
	ec := newSigner(t, P256).Public.JWK()
	for _, j := range []JWK{
		{}, {"EC", "Ed25519", rfcJWK.X, ""}, {"OKP", "P-256", ec.X, ec.Y}, {"OKP", "Ed25519", rfcJWK.X + "=", ""},
		{"EC", "P-256", ec.X, ""}, {"EC", "P-256", ec.X, ec.X}, {"EC", "P-384", ec.X, ec.Y},
	} {
		if _, err := j.PublicKey(); err == nil {
			t.Errorf("%v passed", j)
		}
	}
	for _, d := range []string{"", rfcD[:40], rfcJWK.X, strings.Repeat("A", 43)} {
		for _, j := range []JWK{rfcJWK, ec} {
			if _, err := j.PrivateKey(d); err == nil {
				t.Errorf("d %q passed for %s", d, j.Crv)
			}
		}
	}
}
