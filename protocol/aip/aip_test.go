package aip

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

var (
	noon = time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC)

	rootKey, tokenKey = fixedKey(Ed25519, 1), fixedKey(P256, 2)
	agentKey          = fixedKey(Ed25519, 3)
)

type testKey struct {
	Signer
	private crypto.Signer
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// fixedKey is the same in each of the fuzzer's processes.
func fixedKey(a Algorithm, seed byte) testKey {
	secret := bytes.Repeat([]byte{seed}, 32)
	var key crypto.Signer = ed25519.NewKeyFromSeed(secret)
	if a == P256 {
		key = must(ecdsa.ParseRawPrivateKey(elliptic.P256(), secret))
	}
	return testKey{must(jose.NewSigner(key)), key}
}

func trusting(revoked ...Revocation) Trust {
	t := Trust{Revocations: &Revocations{}, Keys: KeySet{
		rootKey.Public.Thumbprint():  {Public: rootKey.Public, Purpose: PurposeRoot, Status: StatusActive},
		tokenKey.Public.Thumbprint(): {Public: tokenKey.Public, Purpose: PurposeToken, Status: StatusActive},
	}}
	for _, r := range revoked {
		t.Revocations.Put(r)
	}
	return t
}

func revoked(list ListName, id string) Revocation {
	r := Revocation{EntryID: EntryID{List: list, ID: id}, RevokedAt: noon, Reason: "test"}
	if list == SupersededAIDs {
		r.BelowRevision = 3
	}
	return r
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if _, typed := errors.AsType[*Error](got); !errors.Is(got, want) || typed != (want != nil) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// edited replaces text that must be there.
func edited(document []byte, old, replacement string) []byte {
	if !bytes.Contains(document, []byte(old)) {
		panic(old + " is not in " + string(document))
	}
	return bytes.Replace(document, []byte(old), []byte(replacement), 1)
}

func TestValidAgentID(t *testing.T) {
	for id, want := range map[string]bool{
		"a": true, "prod.customer-support.v2": true, "9_a:b@c": true, strings.Repeat("a", 256): true,
		"": false, ".a": false, "a/b": false, "a b": false, "a\n": false, "é": false, strings.Repeat("a", 257): false,
	} {
		if ValidAgentID(id) != want {
			t.Errorf("%q: want %v", id, want)
		}
	}
}

func TestCovers(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"a*", "a b"}: false, {"a*", "a\u00a0*"}: false, {"a*", "a\x1fb"}: false,
		{"a.b", "a.b"}: true, {"a.*", "a.b"}: true, {"a.*", "a.b.*"}: true, {"*", "*"}: true, {"*", "a"}: true,
		{"a.b", "a.bc"}: false, {"a.b", "A.b"}: false, {"a.*", "a"}: false, {"a.b", "a.*"}: false, {"a.*", "*"}: false,
		{"a**", "a*"}: false, {"a*c", "abc"}: false,
	} {
		if Covers([]string{"other", pair[0]}, pair[1]) != want {
			t.Errorf("%q: want %v", pair, want)
		}
	}
}

func TestParseKeySet(t *testing.T) {
	good, misnamed, foreign := Publish(rootKey.Public, PurposeRoot, StatusActive), Publish(tokenKey.Public, PurposeToken, StatusActive), PublishedKey{JWK: JWK{Kty: "RSA"}}
	good.ValidFrom, misnamed.Kid = &noon, good.Kid
	bad := []PublishedKey{misnamed, foreign, Publish(agentKey.Public, "", StatusActive)}
	set, err := ParseKeySet(must(strictjson.Marshal(JWKS{append([]PublishedKey{good}, bad...)})))
	if key := set[good.Kid]; err != nil || len(set) != 1 || key.Purpose != PurposeRoot || !key.ValidFrom.Equal(noon) {
		t.Errorf("got %v, %v", set, err)
	}
	for _, jwks := range []string{"", "null", `{"keys":[]}`, string(must(strictjson.Marshal(JWKS{bad})))} {
		if _, err := ParseKeySet([]byte(jwks)); err == nil {
			t.Errorf("%s was taken", jwks)
		}
	}
}

func FuzzParseKeySet(f *testing.F) {
	f.Add(must(strictjson.Marshal(JWKS{[]PublishedKey{Publish(tokenKey.Public, PurposeToken, StatusActive)}})))
	f.Fuzz(func(t *testing.T, jwks []byte) {
		set, _ := ParseKeySet(jwks)
		for kid, key := range set {
			if key.Public.Thumbprint() != kid {
				t.Fatalf("%s names another key", kid)
			}
		}
	})
}

func TestSigningKeyStates(t *testing.T) {
	for status, want := range map[KeyStatus]error{
		StatusActive: nil, StatusDeprecated: nil, StatusPending: KeyUnknown, StatusRetired: KeyUnknown, "": KeyUnknown, StatusRevoked: KeyRevoked,
	} {
		trust := Trust{Keys: KeySet{rootKey.Public.Thumbprint(): {Public: rootKey.Public, Purpose: PurposeRoot, Status: status}}}
		_, err := trust.VerifyAID(must(sampleAID().Sign(rootKey.Signer)), noon)
		wantError(t, string(status), err, want)
	}
}
