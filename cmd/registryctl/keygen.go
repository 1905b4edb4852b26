package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/textfile"
)

type keygenCmd struct {
	Out       string         `required:"" placeholder:"FILE" help:"Where to write the private key. The public key goes beside it, ending in .pub. Neither is ever overwritten."`
	Algorithm jose.Algorithm `enum:"ed25519,ecdsa-p256,ecdsa-p384" default:"ed25519" help:"One of ${enum}."`
}

func (k *keygenCmd) Run(a *app) error {
	if k.Out == "" || k.Out == "-" || strings.HasSuffix(k.Out, ".pub") {
		return cli.Usagef("--out names the private key's file, such as agent.pem")
	}
	key, err := jose.Generate(k.Algorithm)
	if err != nil {
		return err
	}
	public, err := jose.NewPublicKey(key.Public())
	if err != nil {
		return err
	}
	private, err := keyfile.MarshalPrivate(key)
	if err != nil {
		return err
	}
	publicPath := strings.TrimSuffix(strings.TrimSuffix(k.Out, ".pem"), ".key") + ".pub"
	if err = textfile.WriteNew(k.Out, private, 0o600); err == nil {
		if err = textfile.WriteNew(publicPath, []byte(public.PEM()), 0o644); err != nil {
			err = errors.Join(err, os.Remove(k.Out)) // leave both halves or neither
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w: a key is never overwritten, so choose another --out", err)
	} else if err != nil {
		return err
	}
	if a.JSON {
		return printJSON(struct {
			Private    string         `json:"private_key_file"`
			Public     string         `json:"public_key_file"`
			Algorithm  jose.Algorithm `json:"algorithm"`
			Thumbprint string         `json:"thumbprint"`
		}{k.Out, publicPath, k.Algorithm, public.Thumbprint()})
	}
	return fields("Private key", k.Out, "Public key", publicPath, "Algorithm", string(k.Algorithm), "Thumbprint", public.Thumbprint())
}
