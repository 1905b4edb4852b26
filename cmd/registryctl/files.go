package main

import (
	"bytes"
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
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/sdk/client"
)

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

func (a *app) privateKey(ctx context.Context, path string) (crypto.Signer, error) {
	return client.LoadKey(path, cli.Passphrase(ctx, path, a.PassphraseFile))
}

// eitherKey reads a public or a private key. The private one is nil where the file has none.
func (a *app) eitherKey(ctx context.Context, path string) (public jose.PublicKey, private crypto.Signer, err error) {
	text, err := keyfile.Read(path)
	if err != nil {
		return public, nil, err
	}
	if public, err = keyfile.ParsePublic(text); errors.Is(err, keyfile.ErrPrivateKey) {
		if private, err = keyfile.ParsePrivate(text, cli.Passphrase(ctx, path, a.PassphraseFile)); err == nil {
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
	if err := decodeFile(text, &map[string]json.RawMessage{}); err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return text, nil
}

// decodeFile is strictjson.Decode for what a person wrote, who needs the line of a slip and not its byte.
func decodeFile(text []byte, v any) error {
	err := strictjson.Decode(text, v)
	if err == nil {
		return nil
	}
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return errors.New("the text must be a JSON object, which starts with {: YAML, PEM and comments are not read")
	}
	if slip, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		line := 1 + bytes.Count(text[:max(0, slip.Offset-1)], []byte("\n"))
		return fmt.Errorf("line %d is not well-formed JSON: use straight double quotes and plain spaces, "+
			"close each bracket, and remove comments and any comma before a closing bracket", line)
	}
	return err
}
