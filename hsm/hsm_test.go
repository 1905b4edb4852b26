package hsm_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"os"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/test/scratch"
)

var (
	_ hsm.Keystore = (*hsm.Token)(nil)

	algorithms = []jose.Algorithm{jose.Ed25519, jose.P256}
)

func TestMain(m *testing.M) { os.Exit(scratch.Run(m.Run)) }

// testKeystore checks what every keystore promises.
func testKeystore(t *testing.T, store hsm.Keystore) {
	for _, a := range algorithms {
		key, other := generate(t, store, a), generate(t, store, a)
		if key.Public.Algorithm() != a {
			t.Errorf("asked for %s, got %s", a, key.Public.Algorithm())
		}
		sign, err := store.Open(t.Context(), key)
		must(t, err)
		for _, message := range [][]byte{nil, {0}, make([]byte, 100_000)} {
			signature, err := sign(t.Context(), message)
			must(t, err)
			must(t, verify(key, message, signature))
		}
		// One signature in 256 has a leading zero in r, and likewise in s.
		for r, s := false, false; a == jose.P256 && (!r || !s); {
			signature, err := sign(t.Context(), []byte("zero"))
			must(t, err)
			if len(signature) != 64 || signature[0] == 0 || signature[32] == 0 {
				must(t, verify(key, []byte("zero"), signature))
				r, s = r || signature[0] == 0, s || signature[32] == 0
			}
		}
		_, err = store.Open(t.Context(), hsm.Key{ID: key.ID, Public: other.Public, Sealed: key.Sealed})
		expectError(t, err, hsm.ErrKeyMissing)
		_, err = store.Open(t.Context(), hsm.Key{ID: newID(), Public: key.Public, Sealed: key.Sealed})
		expectError(t, err, hsm.ErrKeyMissing)
	}
	must(t, store.Destroy(t.Context(), newID()))
	_, err := store.Generate(t.Context(), newID(), jose.P384)
	expectError(t, err, hsm.ErrUnsupported, "ecdsa-p256")
	for _, id := range []string{"", "abcd", strings.Repeat("A", 32), strings.Repeat("g", 32)} {
		_, err := store.Generate(t.Context(), id, jose.P256)
		expectError(t, err, nil, "32 lower-case hex")
		expectError(t, store.Destroy(t.Context(), id), nil, "32 lower-case hex")
	}
}

func newID() string {
	id := make([]byte, 16)
	rand.Read(id)
	return hex.EncodeToString(id)
}

func generate(t *testing.T, store hsm.Keystore, a jose.Algorithm) hsm.Key {
	t.Helper()
	key, err := store.Generate(t.Context(), newID(), a)
	must(t, err)
	return key
}

// open returns a function that signs a new message with the key and verifies the signature.
func open(t *testing.T, store hsm.Keystore, key hsm.Key) func() error {
	t.Helper()
	sign, err := store.Open(t.Context(), key)
	must(t, err)
	return func() error {
		message := []byte(rand.Text())
		signature, err := sign(t.Context(), message)
		if err != nil {
			return err
		}
		return verify(key, message, signature)
	}
}

// verify uses the standard library alone.
func verify(key hsm.Key, message, signature []byte) error {
	ok := false
	switch public := key.Public.Crypto().(type) {
	case ed25519.PublicKey:
		ok = ed25519.Verify(public, message, signature)
	case *ecdsa.PublicKey:
		digest := sha256.Sum256(message)
		ok = len(signature) == 64 && ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:]))
	}
	if !ok {
		return fmt.Errorf("the signature %x does not verify", signature)
	}
	return nil
}

func expectError(t *testing.T, err, kind error, parts ...string) {
	t.Helper()
	if err == nil || (kind != nil && !errors.Is(err, kind)) {
		t.Fatalf("got %v, want %v %q", err, kind, parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q lacks %q", err, part)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
