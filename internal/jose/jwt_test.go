package jose

import (
	"strings"
	"testing"
)

func withHeader(signer Signer, header string) string {
	text := Base64.EncodeToString([]byte(header)) + ".e30"
	signature, _ := signer.Sign([]byte(text))
	return text + "." + Base64.EncodeToString(signature)
}

func verify(compact string, key PublicKey) error {
	jwt, err := ParseJWT(compact)
	if err != nil {
		return err
	}
	return jwt.Verify(key)
}

func TestJWTVerifiesUnderItsKeyAlone(t *testing.T) {
	for a := range suites {
		signer := newSigner(t, a)
		compact, err := signer.SignJWT(Header{Alg: "none", Typ: "test+jwt"}, map[string]string{"sub": "<é>"})
		if err != nil {
			t.Fatal(err)
		}
		jwt, err := ParseJWT(compact)
		if err != nil || jwt.Verify(signer.Public) != nil || jwt.Header.Typ != "test+jwt" || string(jwt.Payload) != `{"sub":"<é>"}` {
			t.Fatalf("%s: %+v, %v", a, jwt, err)
		}
		for _, other := range []PublicKey{{}, newSigner(t, Ed25519).Public, newSigner(t, P256).Public, newSigner(t, P384).Public} {
			if jwt.Verify(other) == nil {
				t.Errorf("%s verifies under another key", a)
			}
		}
		parts := strings.Split(compact, ".")
		if verify(parts[0]+".e30."+parts[2], signer.Public) == nil {
			t.Errorf("%s verifies with other claims", a)
		}
	}
}

func TestJWTHeaders(t *testing.T) {
	signer := newSigner(t, Ed25519)
	for header, valid := range map[string]bool{
		`{"alg":"EdDSA"}`: true, `{"alg":"Ed25519","other":1}`: true,
		`{"alg":"none"}`: false, `{"alg":"HS256"}`: false, `{"alg":"ES256"}`: false, `{"ALG":"EdDSA"}`: false, `null`: false,
		`{"alg":"none","alg":"EdDSA"}`: false, `{"alg":"EdDSA","crit":["b64"]}`: false, `{"alg":"EdDSA","crit":null}`: false,
	} {
		if err := verify(withHeader(signer, header), signer.Public); (err == nil) != valid {
			t.Errorf("%s: %v", header, err)
		}
	}
}

// An Ed25519 JWT has one spelling: no other text verifies.
func FuzzParseJWT(f *testing.F) {
	key, _ := rfcJWK.PrivateKey(rfcD)
	signer, _ := NewSigner(key)
	good := withHeader(signer, `{"alg":"EdDSA"}`)
	last := len(good) - 1
	for _, seed := range []string{good, good + "==", good + "\n", good + ".", " " + good, good[:last], good[:last] + string(good[last]+1), "..", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, compact string) {
		if err := verify(compact, signer.Public); (err == nil) != (compact == good) {
			t.Fatalf("%q: %v", compact, err)
		}
	})
}
