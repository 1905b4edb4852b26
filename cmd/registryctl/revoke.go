package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/tokenfile"
	"github.com/agentroot/agentroot/protocol/api"
)

type revokeCmd struct {
	Type    string      `arg:"" enum:"agent,agents,workload,agent-key,agent_key,token,session,delegation,user" help:"agent, agents, workload, agent-key, token, session, delegation or user."`
	Target  string      `arg:"" optional:"" help:"Its id. For a token or a session, also a whole token or a file with one; for an agent's key, its thumbprint or its file; for a delegation, also its file; for a user, also their user_ref."`
	Reason  string      `placeholder:"TEXT" help:"Why. Anyone can read it on the revocation list."`
	Filter  agentFilter `embed:"" group:"Filters, for the type agents"`
	DryRun  bool        `help:"For agents or a workload: show which match, and revoke none."`
	UserRef string      `placeholder:"REF" help:"For a delegation: only this issuer's."`
	Lost    bool        `help:"For an agent, its key or a user_ref, after a restore: revoke it although the registry does not know it. A mistyped one is revoked too."`
}

var consequences = map[string]string{
	api.RevokeAgent:      "Its AID and its tokens stop passing, and its id can never be used again.",
	api.RevokeAgentKey:   "Unless that was done before, the keys that it rotated to and older ones that still verify are revoked too, and its agent is suspended until an admin sets a new one.",
	api.RevokeToken:      "The agent can still get other tokens.",
	api.RevokeSession:    "All of its tokens stop passing.",
	api.RevokeDelegation: "The tokens that were issued under it stop passing.",
	api.RevokeUser:       "Their delegations, and the tokens issued under those, stop passing.",
}

func (r *revokeCmd) Run(ctx context.Context, a *app) error {
	request := r.Filter.query().Revocation()
	request.Type = strings.ReplaceAll(r.Type, "-", "_")
	request.Reason = r.Reason
	request.UserRef = r.UserRef
	request.Lost = r.Lost
	switch many, filtered := request.Type == api.RevokeAgents, request.Filter() != (api.AgentFilter{}); {
	case many && (!filtered || r.Target != ""):
		return cli.Usagef("\"revoke agents\" takes --prefix, --search, --capability or another filter, and no target")
	case !many && (filtered || (r.DryRun && request.Type != api.RevokeWorkload)):
		return cli.Usagef("--prefix, the other filters and --dry-run are for \"revoke agents\" alone")
	case !many && r.Target == "":
		return cli.Usagef("say which %s to revoke", r.Type)
	case r.UserRef != "" && request.Type != api.RevokeDelegation:
		return cli.Usagef("--user-ref is for \"revoke delegation\" alone")
	case r.Lost && request.Type != api.RevokeAgent && request.Type != api.RevokeAgentKey && request.Type != api.RevokeUser:
		return cli.Usagef("--lost is for \"revoke agent\", \"revoke agent-key\" and \"revoke user\" alone")
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	switch request.Type {
	case api.RevokeAgents:
		return r.revokeMany(ctx, a, c, request)
	case api.RevokeWorkload:
		return r.revokeWorkload(ctx, a, c, request)
	case api.RevokeDelegation:
		err = aimAtDelegation(&request, r.Target)
	default:
		request.Target, err = r.resolve(ctx, a, request.Type)
	}
	if err != nil {
		return err
	}
	if r.Lost && request.Type == api.RevokeAgentKey {
		note("The registry cannot link a lost key to its agent's other keys: revoke the key that \"registryctl agents show\" has as well.")
	}
	noun := strings.ReplaceAll(request.Type, "_", " ")
	if err := a.confirm(ctx, "This revokes the %s %s at %s, for good.\n%s", noun, request.Target, c.url, consequences[request.Type]); err != nil {
		return err
	}
	revoked, err := c.Revoke(ctx, request)
	if err != nil {
		return err
	}
	return a.revoked(revoked, "the "+noun+" "+revoked.Target)
}

// resolve turns a token or a file into the id that it stands for. A mistyped file's name must never
// be revoked as if it were an id: that would succeed, and leave the real target trusted.
func (r *revokeCmd) resolve(ctx context.Context, a *app, kind string) (string, error) {
	if r.Target != "-" && !isFile(r.Target) && !strings.ContainsAny(r.Target, `./\`) {
		return r.Target, nil
	}
	switch kind {
	case api.RevokeAgentKey:
		key, _, err := a.eitherKey(ctx, r.Target)
		return key.Thumbprint(), err
	case api.RevokeToken, api.RevokeSession:
		text, err := readDocument(r.Target)
		if err != nil {
			return "", err
		}
		token, err := peekToken(tokenfile.Find(text))
		if err != nil {
			return "", fmt.Errorf("give a token, or the %s's id itself: %w", kind, err)
		}
		if kind == api.RevokeToken {
			return token.Nonce, nil
		}
		return token.SessionID, nil
	}
	return r.Target, nil
}

func (a *app) revoked(revoked *api.Revoked, what string) error {
	if !revoked.Published {
		note("The revocation is recorded, but verifiers cannot learn of it until the registry can sign a list: see \"registryctl status\".")
	}
	return a.result(revoked, "Revoked %s. The revocation list is at version %d.", what, revoked.Version)
}
