package agents

import (
	"context"
	"errors"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/store"
)

// Owner is peac.Registry's. It answers from the database, so a revocation holds at once on every replica.
func (s *Service) Owner(ctx context.Context, keyID string, proved bool) (*peac.Agent, error) {
	claim, err := s.claimOn(ctx, keyID)
	if errors.Is(err, store.ErrNotFound) || (err == nil && proved && !claim.Proved) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	_, agent, err := s.ForPEAC(ctx, claim.AgentID)
	if err != nil {
		return nil, err
	}
	agent.Keys, err = s.withKey(ctx, agent.Keys, keyID)
	return agent, err
}

// ForPEAC returns what PEAC needs to know of an agent, and the id as it was registered.
func (s *Service) ForPEAC(ctx context.Context, id string) (string, *peac.Agent, error) {
	a, err := s.Read(ctx, id)
	if err != nil {
		return "", nil, err
	}
	agent := &peac.Agent{Status: statusOf(a, s.Clock.Now()), Keys: a.Keys, Revocations: s.Revocations()}
	if a.Unvouched && agent.Status == api.AgentActive {
		agent.Status = api.AgentSuspended
	}
	if agent.Status == api.AgentActive {
		agent.AID, err = storedAID(s.View().Keys, a)
	}
	return a.ID, agent, err
}
