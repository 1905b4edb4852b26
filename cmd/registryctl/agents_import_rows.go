package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/agentroot/agentroot/cmd/registryctl/internal/agentfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

func (c *connection) importRow(ctx context.Context, row agentfile.Row) (settlement, error) {
	if row.PublicKey == nil {
		return keyless, nil
	}
	registered, err := c.Register(ctx, row.Registration, nil)
	switch {
	case err == nil && registered.Created:
		return settlement{Outcome: rowRegistered}, nil
	case err == nil:
		return existing(registered.Agent, row), nil
	}
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Status == http.StatusConflict {
		// The registry knows only the first request again, and an export holds the agent as it is now.
		if agent, err := c.Agent(ctx, row.AgentID); err == nil && describes(row, *agent) {
			return existing(*agent, row), nil
		}
	}
	return refusalOf(err)
}

var keyless = refused("it is not registered, and has no public_key or key_file: give it one, or correct its agent_id")

// refusalOf tells a refusal of one row from a failure that would meet the others too.
func refusalOf(err error) (settlement, error) {
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Code != client.UnexpectedResponse {
		switch problem.Status {
		case http.StatusBadRequest, http.StatusForbidden, http.StatusConflict, http.StatusRequestEntityTooLarge:
			return refused(problem.Detail), nil
		}
	}
	return settlement{}, err
}

func describes(row agentfile.Row, agent api.Agent) bool {
	held, err := agentfile.FromRecord(agent)
	return err == nil && held.Same(row.Entry)
}

// existing is the outcome of a row whose agent was there before.
func existing(agent api.Agent, row agentfile.Row) settlement {
	switch {
	case agent.Status != api.AgentActive:
		return skipped("it is already registered, and " + string(agent.Status))
	case !describes(row, agent):
		return skipped("it is already registered, and has changed since")
	}
	return settlement{Outcome: rowUnchanged}
}

// rehearsal returns an importer that only compares rows with the registered agents.
func (c *connection) rehearsal(ctx context.Context, update bool) (importer, error) {
	byID, keyOwner := map[string]api.Agent{}, map[string]string{}
	for agent, err := range c.Agents(ctx, api.AgentFilter{}) {
		if err != nil {
			return nil, err
		}
		byID[strings.ToLower(agent.AgentID)] = agent
		keys := agent.KeyHistory
		if agent.OlderKeys > 0 {
			if keys, err = collect(c.AgentKeys(ctx, agent.AgentID), 0); err != nil {
				return nil, err
			}
		}
		for _, key := range keys {
			keyOwner[key.Thumbprint] = agent.AgentID
		}
	}
	return func(_ context.Context, row agentfile.Row) (settlement, error) {
		agent, taken := byID[strings.ToLower(row.AgentID)]
		switch owner := keyOwner[row.Key.Thumbprint()]; {
		case taken && update:
			_, planned := planUpdate(agent, row)
			return planned, nil
		case taken && (describes(row, agent) || (owner == row.AgentID && reissued(agent))):
			return existing(agent, row), nil
		case taken:
			return refused("agent_id is registered with other details: choose another, or use --update"), nil
		case row.PublicKey == nil:
			return keyless, nil
		case owner != "":
			return refused(fmt.Sprintf("public_key belongs to %s: give each agent its own key", owner)), nil
		}
		return settlement{Outcome: rowRegistered}, nil
	}, nil
}

// reissued reports whether an agent may differ from the request that registered it.
func reissued(agent api.Agent) bool {
	aid, err := aip.ParseAID(agent.AID)
	return err == nil && aid.Revision > 1
}
