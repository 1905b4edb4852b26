package main

import (
	"context"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/pkcs11uri"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

type importKeyCmd struct {
	File           string      `arg:"" help:"An Ed25519 or P-256 private key: its file, or its URI on the token, as 'pkcs11:object=LABEL'."`
	Purpose        aip.Purpose `enum:"root,token,x509" default:"root" help:"root, token or x509."`
	PassphraseFile string      `placeholder:"FILE" help:"A file with the key's passphrase, if it is encrypted. Default: ask."`
	storageFlags
	tokenFlags
	JWKSMaxAge cli.Duration `name:"jwks-max-age" default:"5m" help:"As the server has it: the key can become active after this time."`
}

func (c *importKeyCmd) Run(ctx context.Context) error {
	r := localResources()
	defer r.close()
	config := c.config(r)
	config.JWKSMaxAge = time.Duration(c.JWKSMaxAge)
	if pkcs11uri.Is(c.File) {
		return c.adopt(ctx, r, config)
	}
	text, err := keyfile.Read(c.File)
	if err != nil {
		return err
	}
	key, err := keyfile.ParsePrivate(text, cli.Passphrase(ctx, c.File, c.PassphraseFile))
	if err != nil {
		return fmt.Errorf("%s: %w", c.File, err)
	}
	authority, err := c.attachShared(ctx, r, config)
	if err != nil {
		return err
	}
	spare, err := authority.ImportKey(ctx, c.Purpose, key)
	if err == nil {
		announceSpare(spare.Key, "It is a software key, and so are the spares after it unless the server has --signer pkcs11.")
	}
	return err
}

func (c *importKeyCmd) adopt(ctx context.Context, r *resources, config registry.Config) (err error) {
	if config.Token, err = c.open(r, c.File); err != nil {
		return err
	}
	key, err := config.Token.Find(ctx, c.File)
	if err != nil {
		return err
	}
	authority, err := c.attachShared(ctx, r, config)
	if err != nil {
		return err
	}
	spare, err := authority.AdoptKey(ctx, c.Purpose, key)
	if err == nil {
		announceSpare(spare.Key, "It is adopted: the registry never destroys it, and no timer replaces it. Every replica needs this token.")
	}
	return err
}

func announceSpare(spare api.Key, more string) {
	fmt.Printf("%s is now the spare %s key.\nFrom %s, `registryctl keys rotate %[2]s` makes it active.\n%[4]s\n",
		spare.Kid, spare.Purpose, spare.EligibleAt.Add(time.Second).Format(time.RFC3339), more)
}
