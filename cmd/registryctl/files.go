package main

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/sdk/client"
)

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

func (a *app) passphrase(ctx context.Context, path string) func() ([]byte, error) {
	return func() ([]byte, error) {
		if a.PassphraseFile != "" {
			secret, err := textfile.ReadSecret(a.PassphraseFile)
			return []byte(secret), err
		}
		secret, err := terminal.Secret(ctx, fmt.Sprintf("Passphrase for %s: ", path))
		if errors.Is(err, terminal.ErrAbsent) {
			err = fmt.Errorf("it is encrypted, and %w: give --passphrase-file", err)
		}
		return secret, err
	}
}

func (a *app) privateKey(ctx context.Context, path string) (crypto.Signer, error) {
	return client.LoadKey(path, a.passphrase(ctx, path))
}

// eitherKey reads a public or a private key. The private one is nil where the file has none.
func (a *app) eitherKey(ctx context.Context, path string) (public jose.PublicKey, private crypto.Signer, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return public, nil, err
	}
	if public, err = keyfile.ParsePublic(text); errors.Is(err, keyfile.ErrPrivateKey) {
		if private, err = keyfile.ParsePrivate(text, a.passphrase(ctx, path)); err == nil {
			public, err = jose.NewPublicKey(private.Public())
		}
	}
	if err != nil {
		return public, nil, fmt.Errorf("cannot use the key in %q: %w", path, err)
	}
	return public, private, nil
}

// identity is the agent whose private key is in a file.
func (a *app) identity(ctx context.Context, agentID, path string) (*client.Identity, error) {
	c, err := a.connect()
	if err != nil {
		return nil, err
	}
	key, err := a.privateKey(ctx, path)
	if err != nil {
		return nil, err
	}
	c.asAgent = true
	return c.As(agentID, key), nil
}

// readObject reads a flag that takes a JSON object, or the name of a file with one.
func readObject(flag, value string) (_ json.RawMessage, err error) {
	text := []byte(value)
	if value == "" {
		return nil, nil
	} else if !strings.HasPrefix(strings.TrimSpace(value), "{") {
		if text, err = textfile.Read(value); err != nil {
			return nil, fmt.Errorf("%s takes a JSON object, or a file with one: %w", flag, err)
		}
	}
	if err := strictjson.Decode(text, &map[string]json.RawMessage{}); err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return text, nil
}

// outFile is an --out flag: a file to replace, or standard output if it is empty or "-".
type outFile string

func (o outFile) isStdout() bool { return o == "" || o == "-" }

// Validate runs before the command does, so that a slip cannot destroy a key.
func (o outFile) Validate() error {
	if info, err := os.Stat(string(o)); o.isStdout() || err != nil || !info.Mode().IsRegular() {
		return nil //nolint:nilerr // there is nothing to lose
	}
	if text, err := textfile.Read(string(o)); err == nil && holdsPrivateKey(text) {
		return cli.Usagef("%q holds a private key, and is not overwritten: name another file", string(o))
	}
	return nil
}

func holdsPrivateKey(text []byte) bool {
	encrypted := false
	_, err := keyfile.ParsePrivate(text, func() ([]byte, error) {
		encrypted = true
		return nil, errors.ErrUnsupported
	})
	return err == nil || encrypted
}

// saveJSON writes a signed document to the file as it is, or indented to standard output.
func (o outFile) saveJSON(document []byte) error {
	if o.isStdout() {
		return printJSON(json.RawMessage(document))
	}
	return textfile.Replace(string(o), document, 0o644)
}
