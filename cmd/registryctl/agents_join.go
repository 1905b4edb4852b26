package main

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/internal/tokenfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

type agentsJoin struct {
	Rule              string   `required:"" placeholder:"NAME" help:"The trust rule to join under."`
	IdentityTokenFile string   `env:"REGISTRY_IDENTITY_TOKEN_FILE" aliases:"token-file" placeholder:"FILE" help:"The platform's token. Default: the value of $REGISTRY_IDENTITY_TOKEN, else one from the GitHub Actions runner."`
	Audience          string   `placeholder:"URL" help:"In GitHub Actions: the rule's audience, if that is not the registry's public URL."`
	Key               string   `default:"agent.pem" placeholder:"FILE" help:"The instance's private key, which is made if the file is missing. With the same key, joining again renews (${default})."`
	Capability        []string `placeholder:"NAME" help:"Take only this one of the rule's capabilities. Repeat it for each."`
	Out               outFile  `placeholder:"FILE" help:"Save the AID to a file."`
	KeepAlive         bool     `help:"Go on running, and join again before each AID expires."`
}

func (*agentsJoin) Help() string { return "It prints the agent's id, and needs no credential." }

func (j *agentsJoin) Run(ctx context.Context, a *app) error {
	token, err := j.identityToken()
	if err != nil {
		return err
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	c.asAgent = true
	key, err := j.key(ctx, a)
	if err != nil {
		return err
	}
	identity, joined, err := c.Join(ctx, client.Joining{Rule: j.Rule, Token: token, Key: key, Capabilities: j.Capability})
	if err != nil {
		return err
	}
	life, err := j.save(&joined.Agent)
	if err != nil {
		return err
	}
	if err := a.result(&joined.Agent, "%s", joined.AgentID); err != nil || !j.KeepAlive {
		return err
	}
	return j.keepAlive(ctx, identity, life)
}

func (j *agentsJoin) identityToken() (client.IdentityToken, error) {
	value := strings.TrimSpace(os.Getenv("REGISTRY_IDENTITY_TOKEN"))
	switch {
	case j.IdentityTokenFile != "":
		if j.IdentityTokenFile == "-" && j.KeepAlive {
			return nil, cli.Usagef("--keep-alive reads the token again for each join, so it needs a file, and not standard input")
		}
		return func(context.Context, string) (string, error) { return readToken(j.IdentityTokenFile) }, nil
	case value != "":
		return func(context.Context, string) (string, error) { return tokenfile.Identity([]byte(value)) }, nil
	case os.Getenv("GITHUB_ACTIONS") != "":
		return client.GitHubActions(j.Audience), nil
	}
	return nil, cli.Usagef("say where the identity token is, with --identity-token-file or $REGISTRY_IDENTITY_TOKEN")
}

// key saves a new key before it is used, so that a join whose answer is lost can be repeated.
func (j *agentsJoin) key(ctx context.Context, a *app) (crypto.Signer, error) {
	if _, err := os.Lstat(j.Key); err == nil || j.Key == "-" {
		return a.privateKey(ctx, j.Key)
	}
	if j.Key == string(j.Out) {
		return nil, cli.Usagef("--key and --out must name different files")
	}
	key, err := jose.Generate(aip.Ed25519)
	if err != nil {
		return nil, err
	}
	text, err := keyfile.MarshalPrivate(key)
	if err != nil {
		return nil, err
	}
	return key, textfile.WriteNew(j.Key, text, 0o600)
}

// save reports a join, and returns how long its AID lasts.
func (j *agentsJoin) save(agent *api.Agent) (life time.Duration, err error) {
	aid, err := aip.ParseAID(agent.AID)
	if err != nil {
		return 0, err
	}
	if j.Out != "" {
		if err := j.Out.saveJSON(agent.AID); err != nil {
			return 0, err
		}
	}
	note("Joined the workload %s with the key in %s. The AID is valid until %s.", agent.Workload, j.Key, stamp(aid.ExpiresAt))
	return aid.ExpiresAt.Sub(aid.IssuedAt), nil
}

// keepAlive runs until it is interrupted. It outlasts a failure, since a suspension can end and a token file be mended.
func (j *agentsJoin) keepAlive(ctx context.Context, identity *client.Identity, life time.Duration) error {
	for wait := life / 2; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
		agent, err := identity.Renew(ctx)
		if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code == "agent_revoked" {
			return err
		} else if err != nil {
			wait = min(life/10, time.Minute)
			note("Cannot join again, and will try once more in %s: %s", cli.Duration(wait), cmp.Or(context.Cause(ctx), err))
			continue
		}
		if life, err = j.save(agent); err != nil {
			return err
		}
		wait = life / 2
	}
}
