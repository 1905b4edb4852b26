package main

import (
	"context"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/api"
)

type agentsSuspend struct {
	ID     string      `arg:"" optional:"" help:"The agent's id. Without one, give a filter."`
	Reason string      `placeholder:"TEXT" help:"Why, for the audit trail. It is not published."`
	Filter agentFilter `embed:""`
	DryRun bool        `help:"With a filter: show which agents match, and suspend none."`
}

func (s *agentsSuspend) Run(ctx context.Context, a *app) error {
	filter := s.Filter.query()
	many := filter != api.AgentFilter{}
	if many == (s.ID != "") || (s.DryRun && !many) {
		return cli.Usagef("give either an agent's id, or a filter such as --prefix and perhaps --dry-run")
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	if many {
		return s.suspendMany(ctx, a, c, api.Suspension{AgentFilter: filter, Reason: s.Reason})
	}
	agent, err := c.SuspendAgent(ctx, s.ID, s.Reason)
	if err != nil {
		return err
	}
	return a.result(agent, "Suspended %s. To undo it: registryctl agents reinstate %[1]s", agent.AgentID)
}

func (s *agentsSuspend) suspendMany(ctx context.Context, a *app, c *connection, request api.Suspension) error {
	if s.DryRun || !a.Yes {
		rehearsal := request
		rehearsal.DryRun = true
		preview, err := c.SuspendAgents(ctx, rehearsal)
		if err != nil {
			return err
		}
		if preview.Count == 0 {
			return a.result(preview, "No agent matches, other than those that are suspended or revoked already.")
		}
		if s.DryRun {
			return a.result(preview, "This would suspend %s: %s", plural(preview.Count, "agent"), namesOf(&preview.Matched))
		}
		if err := a.confirm(ctx, "This suspends %s at %s: %s", plural(preview.Count, "agent"), c.url, namesOf(&preview.Matched)); err != nil {
			return err
		}
		request.Expect = preview.Digest
	}
	suspended, err := c.SuspendAgents(ctx, request)
	if err != nil {
		noteUnfinished(err, "suspended")
		return err
	}
	if !suspended.Published {
		note("No list with this could be signed yet. Verifiers learn of it when the signer is back.")
	}
	return a.result(suspended, "Suspended %s.", plural(suspended.Count, "agent"))
}

type agentsReinstate struct {
	ID     string `arg:"" help:"The agent's id."`
	Reason string `placeholder:"TEXT" help:"Why, for the audit trail. It is not published."`
}

func (r *agentsReinstate) Run(ctx context.Context, a *app, c *connection) error {
	agent, err := c.ReinstateAgent(ctx, r.ID, r.Reason)
	if err != nil {
		return err
	}
	switch agent.Status {
	case api.AgentExpired:
		note("Give it a new AID with \"registryctl agents renew %s\".", agent.AgentID)
	case api.AgentSuspended:
		note("You have vouched for it, and its suspension stands. Correct it or set its key if need be, and reinstate it again.")
	}
	return a.result(agent, "Reinstated %s, which is now %s.", agent.AgentID, agent.Status)
}

type agentsRevoke struct {
	ID     string `arg:"" help:"The agent's id."`
	Reason string `placeholder:"TEXT" help:"Why. Anyone can read it on the revocation list."`
}

func (r *agentsRevoke) Run(ctx context.Context, a *app) error {
	return (&revokeCmd{Type: api.RevokeAgent, Target: r.ID, Reason: r.Reason}).Run(ctx, a)
}

type agentsRetire struct {
	ID  string `arg:"" help:"The agent's id."`
	Key string `required:"" placeholder:"FILE" help:"The agent's private key."`
}

func (r *agentsRetire) Run(ctx context.Context, a *app) error {
	identity, err := a.identity(ctx, r.ID, r.Key)
	if err != nil {
		return err
	}
	if err := a.confirm(ctx, "This revokes the agent %s at %s, for good.\n%s", r.ID, a.connection.url, consequences[api.RevokeAgent]); err != nil {
		return err
	}
	revoked, err := identity.Retire(ctx)
	if err != nil {
		return err
	}
	return a.revoked(revoked, "the agent "+revoked.Target)
}
