// Package keyfile reads keys and certificates in the forms that people's tools write, and says why when it cannot.
// No error holds any part of its input, which may be a secret.
package keyfile

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

var (
	// ErrPrivateKey means that a private key stood where a public one belongs.
	ErrPrivateKey = errors.New("this is a private key: keep it secret, and give its public half (openssl pkey -in KEY -pubout)")
	// ErrPublicKey means that a public key stood where a private one belongs.
	ErrPublicKey = errors.New("this is a public key: give the private key that goes with it")

	errEmpty      = errors.New("the key is empty")
	errSeveral    = errors.New("there are several keys: give exactly one")
	errPublicForm = errors.New("this is not a public key in a known form: give PEM, a JWK, base64 DER or an OpenSSH line")
)

// ParsePublic reads one public key: PEM (also indented, on one line or with literal \n), a JWK, base64 DER
// or an OpenSSH line.
func ParsePublic(text []byte) (jose.PublicKey, error) {
	switch text = trim(text); {
	case len(text) == 0:
		return jose.PublicKey{}, errEmpty
	case bytes.Contains(text, []byte("PRIVATE KEY-")) || bytes.HasPrefix(text, puttyPrefix):
		return jose.PublicKey{}, ErrPrivateKey
	case text[0] == '{':
		return publicFromJWK(text)
	case bytes.Contains(text, pemBegin):
		return publicFromPEM(text)
	case bytes.HasPrefix(text, []byte("---- BEGIN SSH2 PUBLIC KEY")):
		return jose.PublicKey{}, errors.New("this is an SSH2 (RFC 4716) key: convert it with ssh-keygen -i -f KEY")
	case fromHex(string(text)) != nil:
		return jose.PublicKey{}, errors.New("64 hex digits may be a private key as well as a public one: give the public key as PEM or a JWK")
	}
	der, isBase64 := decodeBase64(text)
	if other := otherText(text); other != nil && !isPrivate(der) {
		return jose.PublicKey{}, other
	}
	if isBase64 && looksBinary(der) {
		return publicFromDER(der)
	}
	return publicFromSSH(text)
}

// ParsePublicJSON reads a JSON value: a JWK object, or a string that ParsePublic accepts.
func ParsePublicJSON(value []byte) (jose.PublicKey, error) {
	if value = trim(value); bytes.HasPrefix(value, []byte("{")) {
		return ParsePublic(value)
	}
	var text string
	if strictjson.Decode(value, &text) != nil {
		return jose.PublicKey{}, errors.New("the key must be a string, such as PEM, or a JWK object")
	}
	return ParsePublic([]byte(text))
}

// ParseHexPublic reads an Ed25519 public key from 64 hex digits.
func ParseHexPublic(text string) (jose.PublicKey, error) {
	key := fromHex(strings.TrimSpace(text))
	if key == nil {
		return jose.PublicKey{}, errors.New("an Ed25519 public key in hex must be 64 hex digits")
	}
	return jose.NewPublicKey(ed25519.PublicKey(key))
}

// fromHex returns the bytes of 64 hex digits, and nil for any other text.
func fromHex(text string) []byte {
	if len(text) != 2*ed25519.SeedSize {
		return nil
	}
	key, err := hex.DecodeString(text)
	if err != nil {
		return nil
	}
	return key
}

func trim(text []byte) []byte {
	return bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))
}

func publicFromPEM(text []byte) (jose.PublicKey, error) {
	block, err := DecodePEM(text)
	switch {
	case err != nil:
		return jose.PublicKey{}, err
	case bytes.Contains(text, []byte(`"kty"`)) || bytes.Contains(text, []byte("ssh-ed25519 ")) || bytes.Contains(text, []byte("ecdsa-sha2-")):
		return jose.PublicKey{}, errSeveral // a JWK or an OpenSSH line stands beside the block
	case block.Type == "RSA PUBLIC KEY":
		return jose.PublicKey{}, unsupported("RSA")
	case !strings.HasSuffix(block.Type, "PUBLIC KEY"):
		return jose.PublicKey{}, errors.New("the PEM block is not a PUBLIC KEY: write one with openssl pkey -in KEY -pubout")
	}
	return publicFromDER(block.Bytes)
}

func publicFromSSH(text []byte) (jose.PublicKey, error) {
	key, _, _, _, err := ssh.ParseAuthorizedKey(text)
	if err != nil {
		if bytes.HasPrefix(text, []byte("ssh-")) || bytes.HasPrefix(text, []byte("ecdsa-sha2-")) {
			return jose.PublicKey{}, errors.New("the OpenSSH line is damaged: copy the whole line of the .pub file")
		}
		return jose.PublicKey{}, errPublicForm
	}
	// The library skips lines that it cannot read, and one of them may be the key that was meant.
	lines := 0
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) > 0 && line[0] != '#' {
			lines++
		}
	}
	plain, isPlain := key.(ssh.CryptoPublicKey)
	switch {
	case lines > 1:
		return jose.PublicKey{}, errSeveral
	case !isPlain:
		return jose.PublicKey{}, errors.New("this is an OpenSSH certificate, not a key: give the key's own .pub file")
	case strings.HasPrefix(key.Type(), "sk-"): // it signs in a format of its own
		return jose.PublicKey{}, unsupported("that of a FIDO security key")
	}
	return checkPublic(plain.CryptoPublicKey())
}
