package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
)

type delegationsRevoke struct {
	Delegation string `arg:"" optional:"" help:"Its file, or its id."`
	Key        string `placeholder:"FILE" help:"Its issuer's private key. Without it you must be an admin."`
	All        bool   `help:"Revoke the key itself, and so every delegation that it signs."`
	UserRef    string `aliases:"user" placeholder:"REF" help:"For an admin: only this issuer's. Default: the file's issuer; for an id, every issuer."`
	Reason     string `placeholder:"TEXT" help:"For an admin: why. Anyone can read it on the revocation list."`
}

func (r *delegationsRevoke) Run(ctx context.Context, a *app) error {
	switch {
	case r.All == (r.Delegation != ""):
		return cli.Usagef("name one delegation, by its file or its id, or give --all")
	case r.All && r.Key == "":
		return cli.Usagef("--all needs the user's --key; an admin runs \"registryctl revoke user ID\"")
	case r.Key == "":
		return (&revokeCmd{Type: api.RevokeDelegation, Target: r.Delegation, UserRef: r.UserRef, Reason: r.Reason}).Run(ctx, a)
	case r.UserRef+r.Reason != "":
		return cli.Usagef("--user-ref and --reason are for admins, and do not go with --key")
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	key, err := a.userKey(ctx, r.Key)
	if err != nil {
		return err
	}
	request, what := api.RevokeOwn{All: r.All}, "your key"
	consequence := "All of your delegations stop passing, and an admin must enrol a new key before you can delegate again."
	if !r.All {
		grant, document, err := namedDelegation(r.Delegation)
		if err != nil {
			return err
		}
		if request.Delegation = document; document == nil {
			request.DelegationID = grant.ID
		}
		what, consequence = "the delegation "+grant.ID, consequences[api.RevokeDelegation]
	}
	if err := a.confirm(ctx, "This revokes %s at %s, for good.\n%s", what, c.url, consequence); err != nil {
		return err
	}
	revoked, err := c.RevokeOwn(ctx, key, request)
	if err != nil {
		return err
	}
	return a.revoked(revoked, what)
}

// namedDelegation reads a delegation's file. For an id, the grant has that alone, and the document is nil.
func namedDelegation(name string) (grant *aaip.Grant, document []byte, err error) {
	isID := strings.HasPrefix(name, "del_") || strings.HasPrefix(name, "sha256_")
	if isID && !isFile(name) && !strings.HasSuffix(strings.ToLower(name), ".json") { // a mistyped file's name is no id
		return &aaip.Grant{ID: name}, nil, nil
	}
	if grant, document, err = readDelegation(name); err != nil {
		return nil, nil, fmt.Errorf("give a delegation's file, or its id, which starts with del_: %w", err)
	}
	return grant, document, nil
}

// readDelegation checks the form here, so that a wrong file, a key's perhaps, is never sent.
func readDelegation(path string) (grant *aaip.Grant, document []byte, err error) {
	if document, err = textfile.Read(path); err == nil {
		grant, err = aaip.Parse(document)
	}
	return grant, document, err
}

// aimAtDelegation limits an admin's revocation of a file to that file's issuer, since issuers choose their ids.
func aimAtDelegation(request *api.Revoke, name string) error {
	grant, _, err := namedDelegation(name)
	if err == nil {
		request.Target, request.UserRef = grant.ID, cmp.Or(request.UserRef, grant.IssuerKey.Thumbprint())
	}
	return err
}
