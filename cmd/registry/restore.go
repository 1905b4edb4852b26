package main

import (
	"context"
	"fmt"
	"os"

	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store/private"
)

type backupCmd struct {
	File string `arg:"" type:"path" help:"The dump to write, in pg_dump's custom format. It is never overwritten."`
	storageFlags
}

func (c *backupCmd) Run(ctx context.Context) error {
	r := localResources()
	defer r.close()
	url, err := c.sharedDatabase(ctx, r)
	if err != nil {
		return err
	}
	if err := private.Dump(ctx, url, c.File); err != nil {
		return err
	}
	fmt.Printf("Wrote %s.\nA restore also needs %s, and a recent list from `registryctl revocations export`.\n", c.File, c.masterKeyFile())
	return nil
}

type restoreCmd struct {
	Revocations     string `required:"" placeholder:"FILE" help:"The newest full revocation list that you have. It may have expired."`
	Dump            string `placeholder:"FILE" help:"Load this backup into the empty database first."`
	JWKS            string `name:"jwks" placeholder:"FILE" help:"A saved JWKS, if the list's signer is newer than the backup."`
	KeepCredentials bool   `help:"Leave the backup's credentials working, although some may have been revoked since."`
	storageFlags
	tokenFlags
	policyFlags
}

func (c *restoreCmd) Run(ctx context.Context) (err error) {
	r := localResources()
	defer r.close()
	in, err := c.read()
	if err != nil {
		return err
	}
	config := c.config(r)
	if config.Token, err = c.open(r); err != nil {
		return err
	}
	if err := c.apply(&config); err != nil {
		return err
	}
	if err := c.lock(r); err != nil {
		return err
	}
	url, err := c.database(ctx, r)
	if err != nil {
		return err
	}
	if c.Dump != "" {
		if err := private.Load(ctx, url, c.Dump); err != nil {
			return err
		}
	}
	authority, err := r.attach(ctx, url, config)
	if err != nil {
		return err
	}
	out, err := authority.Restore(ctx, in)
	if err != nil {
		return fmt.Errorf("%w\nThe database is not yet fit to serve: mend the cause, and run restore again without --dump", err)
	}
	fmt.Fprintf(os.Stderr, "Applied %d revocations. The list is now at version %d, and the log goes on as %s.\n", out.Entries, out.Version, out.LogOrigin)
	if out.Admin != "" {
		fmt.Fprintln(os.Stderr, "The backup's credentials are revoked, and there is a new admin credential.")
		c.handOver(out.Admin)
	}
	return nil
}

func (c *restoreCmd) read() (in registry.Restoration, err error) {
	in.KeepCredentials = c.KeepCredentials
	if in.List, err = textfile.ReadLarge(c.Revocations); err != nil || c.JWKS == "" {
		return in, err
	}
	jwks, err := textfile.Read(c.JWKS)
	if err != nil {
		return in, err
	}
	in.Keys, err = aip.ParseKeySet(jwks)
	return in, err
}
