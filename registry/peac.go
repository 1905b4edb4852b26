package registry

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/store"
)

// VerifyPEAC judges a signed request, and spends its nonce on every replica. A refusal is a *peac.Error.
func (r *Registry) VerifyPEAC(ctx context.Context, request peac.Request) (*peac.Identity, error) {
	policy := peac.DefaultPolicy()
	if len(r.config.PEACMethods) > 0 {
		policy.Methods = r.config.PEACMethods
	}
	return policy.Verify(ctx, peacRegistry{r}, request, r.clock.Now())
}

// peacRegistry answers from the database, so a revocation holds at once on every replica.
type peacRegistry struct{ *Registry }

func (r peacRegistry) Owner(ctx context.Context, keyID string, proved bool) (*peac.Agent, error) {
	claim, err := r.claimOn(ctx, keyID)
	if errors.Is(err, store.ErrNotFound) || (err == nil && proved && !claim.Proved) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	_, agent, err := r.peacAgent(ctx, claim.AgentID)
	if err != nil {
		return nil, err
	}
	agent.Keys, err = r.withKey(ctx, agent.Keys, keyID)
	return agent, err
}

// withKey puts an archived key in front of the end of its history, so that its holder hears why it is refused.
func (r *Registry) withKey(ctx context.Context, keys []api.AgentKey, thumbprint string) ([]api.AgentKey, error) {
	if slices.ContainsFunc(keys, func(k api.AgentKey) bool { return k.Thumbprint == thumbprint }) {
		return keys, nil
	}
	key, err := r.store.ArchivedKey(ctx, thumbprint)
	if errors.Is(err, store.ErrNotFound) {
		return keys, nil
	}
	return slices.Insert(keys, 0, key), err
}

func (r peacRegistry) Spend(ctx context.Context, nonce aip.Nonce) (bool, error) {
	return r.spend(ctx, store.Spend{Nonce: nonce})
}

func (r *Registry) claimOn(ctx context.Context, thumbprint string) (store.Claim, error) {
	if !peac.IsThumbprint(thumbprint) {
		return store.Claim{}, store.ErrNotFound
	}
	if err := r.available(); err != nil {
		return store.Claim{}, err
	}
	return r.store.Claim(ctx, thumbprint)
}

// peacAgent also returns the id as it was registered.
func (r *Registry) peacAgent(ctx context.Context, id string) (string, *peac.Agent, error) {
	a, err := r.readAgent(ctx, id)
	if err != nil {
		return "", nil, err
	}
	agent := &peac.Agent{Status: statusOf(a, r.clock.Now()), Keys: a.Keys, Revocations: &r.mirror.revocations}
	if a.Unvouched && agent.Status == api.AgentActive {
		agent.Status = api.AgentSuspended
	}
	if agent.Status == api.AgentActive {
		agent.AID, err = storedAID(r.view().keys, a)
	}
	return a.ID, agent, err
}

// KeyOwner returns the record of the agent that has or had a key.
func (r *Registry) KeyOwner(ctx context.Context, thumbprint string) (api.KeyOwner, error) {
	claim, err := r.claimOn(ctx, thumbprint)
	if errors.Is(err, store.ErrNotFound) {
		return api.KeyOwner{}, refuse(NotFound, "key_not_found", "no agent has a key with the thumbprint %.60q: give its RFC 7638 thumbprint", thumbprint)
	} else if err != nil {
		return api.KeyOwner{}, err
	}
	agent, err := r.Agent(ctx, claim.AgentID)
	if err != nil {
		return api.KeyOwner{}, err
	}
	agent.KeyHistory, err = r.withKey(ctx, agent.KeyHistory, thumbprint)
	return api.KeyOwner{Proved: claim.Proved, Agent: agent}, err
}

// KeyDirectory is the keys of an agent that verify now.
type KeyDirectory struct {
	AgentID string
	Keys    aip.JWKS
	MaxAge  time.Duration // for which it may be cached
}

// KeyDirectory returns an agent's. It is empty unless the agent is active.
func (r *Registry) KeyDirectory(ctx context.Context, id string) (KeyDirectory, error) {
	id, agent, err := r.peacAgent(ctx, id)
	if err != nil {
		return KeyDirectory{}, err
	}
	now := r.clock.Now()
	keys, until := agent.Directory(now)
	// Whoever reads a directory alone learns of a revocation in no other way.
	return KeyDirectory{id, keys, max(0, min(time.Minute, r.config.JWKSMaxAge, until.Sub(now)))}, nil
}

func (r *Registry) spiffeID(agentID string) string { return peac.SPIFFEID(r.identity.Issuer, agentID) }
