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

func (c *connection) importRow(ctx context.Context, row agentfile.Row) (outcome, cause string, err error) {
	registered, err := c.Register(ctx, row.Registration, nil)
	problem, refused := errors.AsType[*api.Problem](err)
	switch {
	case err == nil && registered.Created:
		return rowRegistered, "", nil
	case err == nil:
		return existing(registered.Agent, row)
	case !refused || problem.Code == client.UnexpectedResponse:
		return rowUntried, "", err
	}
	switch problem.Status {
	case http.StatusConflict:
		// The registry knows only the first request again, and an export holds the agent as it is now.
		if agent, err := c.Agent(ctx, row.AgentID); err == nil && describes(row, *agent) {
			return existing(*agent, row)
		}
	case http.StatusBadRequest, http.StatusForbidden, http.StatusRequestEntityTooLarge:
	default:
		return rowUntried, "", err
	}
	return rowRefused, problem.Detail, nil
}

func describes(row agentfile.Row, agent api.Agent) bool {
	held, err := agentfile.FromRecord(agent)
	return err == nil && held.Same(row.Entry)
}

// existing is the outcome of a row whose agent was there before.
func existing(agent api.Agent, row agentfile.Row) (outcome, cause string, err error) {
	switch {
	case agent.Status != api.AgentActive:
		return rowSkipped, "it is already registered, and " + string(agent.Status), nil
	case !describes(row, agent):
		return rowSkipped, "it is already registered, and has changed since", nil
	}
	return rowUnchanged, "", nil
}

// rehearsal returns an importer that only compares rows with the registered agents.
func (c *connection) rehearsal(ctx context.Context) (importer, error) {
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
	return func(_ context.Context, row agentfile.Row) (outcome, cause string, err error) {
		agent, taken := byID[strings.ToLower(row.AgentID)]
		switch owner := keyOwner[row.Key.Thumbprint()]; {
		case taken && (describes(row, agent) || (owner == row.AgentID && reissued(agent))):
			return existing(agent, row)
		case taken:
			return rowRefused, `agent_id is registered with other details: choose another, or use "agents update"`, nil
		case owner != "":
			return rowRefused, fmt.Sprintf("public_key belongs to %s: give each agent its own key", owner), nil
		}
		return rowRegistered, "", nil
	}, nil
}

// reissued reports whether an agent may differ from the request that registered it.
func reissued(agent api.Agent) bool {
	aid, err := aip.ParseAID(agent.AID)
	return err == nil && aid.Revision > 1
}
