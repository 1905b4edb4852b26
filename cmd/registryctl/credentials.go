package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/api"
)

type credentialsCmd struct {
	Create credentialsCreate `cmd:"" help:"Make a credential. It is shown once." example:"registryctl credentials create ci --role registrar --agent-prefix ci- --expires 90d --out ci.credential\nregistryctl credentials create billing --role manager --agent-prefix billing- --capability 'invoices:*'\nregistryctl credentials create dashboard --role reader"`
	List   credentialsList   `cmd:"" help:"Show the credentials." example:"registryctl credentials list"`
	Revoke credentialsRevoke `cmd:"" help:"End a credential." example:"registryctl credentials revoke ID"`
}

type credentialsCreate struct {
	Name        string   `arg:"" help:"Who or what it is for."`
	Role        api.Role `required:"" enum:"admin,manager,registrar,enroller,reader" placeholder:"ROLE" help:"admin; manager (a registrar that also runs the agents under its prefix); registrar (registers and reads); enroller (only registers); or reader."`
	Expires     moment   `placeholder:"TIME" help:"When it ends: a date, or a time from now such as 90d. Default: never."`
	Out         string   `placeholder:"FILE" help:"Write it to a new file that only you can read."`
	Operator    string   `placeholder:"NAME" help:"The operator that it registers for."`
	AgentPrefix string   `placeholder:"TEXT" help:"How its agents' ids must start. A manager needs one."`
	Capability  []string `placeholder:"NAME" help:"A capability that it may grant. Default: any; '' allows none."`
	MaxUses     *int64   `placeholder:"N" help:"How many agents it may register."`
	RequireAAP  bool     `name:"require-aap" help:"Each agent that it registers must have passed an AAP challenge."`
}

func (n *credentialsCreate) Run(ctx context.Context, a *app, c *connection) error {
	if n.Out == "-" {
		n.Out = ""
	}
	if _, err := os.Lstat(n.Out); err == nil {
		return fmt.Errorf("%q exists, and is not overwritten: choose another --out", n.Out)
	}
	made, err := c.CreateCredential(ctx, api.Grant{Name: n.Name, Role: n.Role, Operator: n.Operator, AgentPrefix: n.AgentPrefix,
		Capabilities: slices.DeleteFunc(n.Capability, func(name string) bool { return name == "" }),
		MaxUses:      n.MaxUses, RequireAAP: n.RequireAAP, ExpiresAt: n.Expires.ahead()})
	if err != nil {
		return err
	}
	if n.Out == "" {
		if !a.JSON {
			note("Made the %s credential %s. Keep this secret, since it is not shown again:", made.Role, made.ID)
		}
		return a.result(made, "%s", made.Secret)
	}
	if err := textfile.WriteNew(n.Out, []byte(made.Secret+"\n"), 0o600); err != nil {
		_, undo := c.RevokeCredential(ctx, made.ID) // no one will ever hold it
		return errors.Join(err, undo)
	}
	made.Secret = ""
	return a.result(made, "Made the %s credential %s, in %s.", made.Role, made.ID, n.Out)
}

type credentialsList struct{}

func (*credentialsList) Run(ctx context.Context, a *app, c *connection) error {
	credentials, err := collect(c.Credentials(ctx), 0)
	if err != nil {
		return err
	}
	return list(a, "credentials", credentials, "ID,NAME,ROLE,STATUS,USES,EXPIRES,LIMITS", func(c api.Credential) []string {
		status, uses, expires := "active", strconv.FormatInt(c.Uses, 10), "never"
		if c.MaxUses != nil {
			if uses += fmt.Sprintf("/%d", *c.MaxUses); c.Uses >= *c.MaxUses {
				status = "used up"
			}
		}
		if !c.ExpiresAt.IsZero() {
			if expires = stamp(c.ExpiresAt); c.ExpiresAt.Before(time.Now()) {
				status = "expired"
			}
		}
		if !c.RevokedAt.IsZero() {
			status = "revoked"
		}
		return []string{c.ID, clip(c.Name), string(c.Role), status, uses, expires, limitsOf(c.Grant)}
	})
}

func limitsOf(g api.Grant) string {
	var limits []string
	if g.Operator != "" {
		limits = append(limits, "operator "+g.Operator)
	}
	if g.AgentPrefix != "" {
		limits = append(limits, "ids "+g.AgentPrefix+"*")
	}
	if g.Capabilities != nil {
		limits = append(limits, "capabilities ["+clip(strings.Join(g.Capabilities, " "))+"]")
	}
	if g.RequireAAP {
		limits = append(limits, "needs AAP")
	}
	return strings.Join(limits, ", ")
}

type credentialsRevoke struct {
	ID string `arg:"" help:"The credential's id, or its name if that is unique, from \"credentials list\"."`
}

func (r *credentialsRevoke) Run(ctx context.Context, a *app, c *connection) error {
	credentials, err := collect(c.Credentials(ctx), 0)
	if err != nil {
		return err
	}
	// Looking first also keeps a secret that was given in place of the id out of the URL.
	matches := slices.DeleteFunc(credentials, func(c api.Credential) bool { return c.ID != r.ID && c.Name != r.ID })
	at := max(0, slices.IndexFunc(matches, func(c api.Credential) bool { return c.ID == r.ID }))
	switch {
	case len(matches) == 0:
		return errors.New("no credential has that id or name: see \"registryctl credentials list\"")
	case len(matches) > 1 && matches[at].ID != r.ID:
		return fmt.Errorf("%d credentials have that name: give one's id, from \"registryctl credentials list\"", len(matches))
	}
	target := matches[at]
	if err := a.confirm(ctx, "This ends the %s credential %s (%s) at %s, for good.\nThe agents that it registered stay: \"registryctl revoke agents --registered-by %[2]s\" revokes those.",
		target.Role, target.ID, target.Name, c.url); err != nil {
		return err
	}
	ended, err := c.RevokeCredential(ctx, target.ID)
	if err != nil {
		return err
	}
	return a.result(ended, "Revoked the credential %s (%s).", ended.ID, ended.Name)
}
