package main

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"regexp"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/protocol/api"
)

type usersCmd struct {
	Add  usersAdd  `cmd:"" help:"Enrol a person's key, so that their delegations yield tokens." example:"registryctl users add user@example.com --key user.pub\nregistryctl users add user@example.com --public-key public.hex"`
	List usersList `cmd:"" help:"Show the users." example:"registryctl users list"`
}

type usersAdd struct {
	ID         string `arg:"" help:"The id by which their delegations name them: an email address, a DID or any name."`
	Key        string `xor:"key" required:"" placeholder:"FILE" help:"Their Ed25519 key, in any form but hex. A private one stays here."`
	PublicKey  string `xor:"key" required:"" placeholder:"HEX" help:"Their public key in 64 hex digits, or a file with it."`
	PrivateKey string `xor:"key" required:"" placeholder:"FILE" help:"A file with their private key, which may be in hex. It stays here."`
}

var hexKey = regexp.MustCompile(`\A\s*[0-9A-Fa-f]{64}\s*\z`)

func (u *usersAdd) Run(ctx context.Context, a *app, c *connection) error {
	key, err := u.key(ctx, a)
	if err != nil {
		return err
	}
	user, err := c.Enrol(ctx, u.ID, key.Crypto())
	if err != nil {
		return err
	}
	return a.result(user, "Enrolled %s as %s.", user.ID, user.UserRef)
}

// key never guesses which half 64 hex digits are: a wrong guess would send a private key away.
func (u *usersAdd) key(ctx context.Context, a *app) (key jose.PublicKey, err error) {
	switch {
	case u.PrivateKey != "":
		private, err := a.userKey(ctx, u.PrivateKey)
		if err != nil {
			return key, err
		}
		return jose.NewPublicKey(private.Public())
	case hexKey.MatchString(u.PublicKey):
		return keyfile.ParseHexPublic(u.PublicKey)
	case hexKey.MatchString(u.Key):
		return key, errWhichHalf
	}
	path := u.Key + u.PublicKey
	text, err := keyfile.Read(path)
	switch inHex := hexKey.Match(text); {
	case err != nil:
		return key, err
	case inHex && u.Key != "":
		return key, errWhichHalf
	case inHex:
		key, err = keyfile.ParseHexPublic(string(text))
	default:
		key, err = keyfile.ParsePublic(text)
	}
	if errors.Is(err, keyfile.ErrPrivateKey) && path != "-" { // standard input cannot be read twice
		key, _, err = a.eitherKey(ctx, path)
	} else if err != nil {
		err = fmt.Errorf("cannot use the key in %q: %w", path, err)
	}
	return key, err
}

var errWhichHalf = cli.Usagef("64 hex digits may be either half of a key: say which, with --public-key or --private-key in place of --key")

// userKey reads a private key. A hex key given in place of its file's name must not appear in an error.
func (a *app) userKey(ctx context.Context, path string) (crypto.Signer, error) {
	if hexKey.MatchString(path) && !isFile(path) {
		return nil, cli.Usagef("give a file with the private key, or - for standard input: others can read a command line")
	}
	return a.privateKey(ctx, path)
}

type usersList struct {
	Limit uint `default:"100" placeholder:"N" help:"Show at most this many; 0 shows all."`
}

func (l *usersList) Run(ctx context.Context, a *app, c *connection) error {
	users, err := collect(c.Users(ctx), l.Limit)
	if err != nil {
		return err
	}
	return list(a, "users", users, "ID,USER_REF,STATUS,ENROLLED,KEY,ISSUER", func(u api.User) []string {
		status := "active"
		if !u.RevokedAt.IsZero() {
			status = "revoked"
		}
		return []string{u.ID, u.UserRef, status, stamp(u.EnrolledAt), u.Thumbprint, u.Issuer}
	})
}
