package hsm

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
)

// MasterKey seals software keys. Only Text gives its value: fmt, slog and JSON show a placeholder.
// They cannot call the methods of an unexported field, so keep a [Software] there instead.
type MasterKey [32]byte

// NewMasterKey returns a random key.
func NewMasterKey() (k MasterKey) {
	rand.Read(k[:])
	return k
}

// ParseMasterKey reads 32 bytes in hex, as Text writes them, or in base64. It ignores space around them.
func ParseMasterKey(text string) (MasterKey, error) {
	text = strings.TrimSpace(text)
	for _, decode := range []func(string) ([]byte, error){
		hex.DecodeString,
		base64.StdEncoding.Strict().DecodeString,
		base64.RawURLEncoding.Strict().DecodeString,
	} {
		if raw, err := decode(text); err == nil && len(raw) == len(MasterKey{}) {
			if MasterKey(raw) == (MasterKey{}) {
				return MasterKey{}, errors.New("the master key is all zeros: make one with `openssl rand -hex 32`")
			}
			return MasterKey(raw), nil
		}
	}
	return MasterKey{}, errors.New("the master key must be 32 bytes, as 64 hex digits or in base64: check that the file is the right one, and whole")
}

// Text returns the secret itself, as 64 hex digits.
func (k MasterKey) Text() string { return hex.EncodeToString(k[:]) }

// Fingerprint tells keys apart and reveals nothing of them, so it can be stored and shown.
func (k MasterKey) Fingerprint() string {
	return hex.EncodeToString(k.derive("agentroot master key fingerprint", 16))
}

func (k MasterKey) derive(purpose string, size int) []byte {
	key, err := hkdf.Key(sha256.New, k[:], nil, purpose, size)
	if err != nil {
		panic(err) // only for a size that SHA-256 cannot give
	}
	return key
}

const redacted = "[master key]"

// Format implements [fmt.Formatter] with a placeholder.
func (MasterKey) Format(f fmt.State, _ rune) { fmt.Fprint(f, redacted) }

// MarshalText gives slog and JSON a placeholder.
func (MasterKey) MarshalText() ([]byte, error) { return []byte(redacted), nil }
