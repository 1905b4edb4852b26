package tokens

import (
	"context"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/store"
)

// VerifyPEAC judges a signed request, and spends its nonce on every replica. A refusal is a *peac.Error.
func (s *Service) VerifyPEAC(ctx context.Context, request peac.Request) (*peac.Identity, error) {
	policy := peac.DefaultPolicy()
	if len(s.PEACMethods) > 0 {
		policy.Methods = s.PEACMethods
	}
	return policy.Verify(ctx, peacRegistry{s.Agents}, request, s.Clock.Now())
}

type peacRegistry struct{ *agents.Service }

func (s peacRegistry) Spend(ctx context.Context, nonce aip.Nonce) (bool, error) {
	return s.Service.Spend(ctx, store.Spend{Nonce: nonce})
}

// KeyDirectory is the keys of an agent that verify now.
type KeyDirectory struct {
	AgentID string
	Keys    aip.JWKS
	MaxAge  time.Duration // for which it may be cached
}

// KeyDirectory returns an agent's. It is empty unless the agent is active.
func (s *Service) KeyDirectory(ctx context.Context, id string) (KeyDirectory, error) {
	id, agent, err := s.Agents.ForPEAC(ctx, id)
	if err != nil {
		return KeyDirectory{}, err
	}
	now := s.Clock.Now()
	keys, until := agent.Directory(now)
	// Whoever reads a directory alone learns of a revocation in no other way.
	return KeyDirectory{AgentID: id, Keys: keys, MaxAge: max(0, min(time.Minute, s.JWKSMaxAge, until.Sub(now)))}, nil
}
