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

// maxOldKeys bounds an agent's own rotations within peac.KeyGrace, since each puts an entry on everyone's list.
const maxOldKeys = 24

// RotateAgentKey gives an agent a new key and a new AID. A repeat of a committed rotation changes nothing.
func (r *Registry) RotateAgentKey(ctx context.Context, actor Actor, id string, req api.KeyRotation) (api.Agent, error) {
	key, err := checkPublicKey("new_public_key", req.NewPublicKey)
	if err != nil {
		return api.Agent{}, err
	}
	return r.reissue(ctx, actor, id, func(a *store.Agent) (_ *reissue, err error) {
		routes := agentRoutes("rotate-key", id, a.ID)
		repeat := len(a.Keys) > 1 && a.Key().Thumbprint == key.Thumbprint() && a.Key().Status == aip.StatusActive
		var bearer *store.Spend
		if actor.Credential != nil {
			err = mayIssue(a, r.config.Now(), api.AgentSuspended, api.AgentExpired)
		} else {
			bearer, err = r.authorizeRotation(actor.assertion, a, key, repeat, routes)
		}
		if err != nil {
			return nil, err
		}
		proof, err := r.checkProof(req.Proof, actor.Credential == nil || r.config.RequireKeyProof, a.ID, key, routes...)
		if err != nil || repeat {
			return nil, err
		}
		now := r.now()
		if old := a.Key(); old.Status == aip.StatusActive {
			old.Status, old.DeprecatedAt = aip.StatusDeprecated, now
		}
		a.Keys = append(a.Keys, newAgentKey(key, now))
		setKeyDeadline(a)
		return &reissue{
			event:  actor.asAgent(a.ID).event(eventAgentKeyRotated, a.ID, ""),
			spends: []*store.Spend{bearer, proof},
			edit: func(aid *aip.AID) error {
				aid.PublicKey, aid.KeyAlgorithm = key.PEM(), key.Algorithm()
				return r.extend(aid)
			},
			also: func(tx *store.Tx) error {
				if err := claimKey(tx, store.Claim{Thumbprint: key.Thumbprint(), AgentID: a.ID, Proved: proof != nil}); err != nil {
					return err
				}
				return r.settleSuspension(tx, actor, a, "")
			},
		}, nil
	})
}

func (r *Registry) authorizeRotation(assertion *aip.Assertion, a *store.Agent, key aip.PublicKey, repeat bool, routes []string) (*store.Spend, error) {
	signedBy := a.Key()
	if repeat && a.Keys[len(a.Keys)-2].Status == aip.StatusDeprecated {
		signedBy = &a.Keys[len(a.Keys)-2]
	}
	spend, err := r.authenticateAgent(assertion, a, signedBy, routes...)
	if err != nil {
		return nil, err
	}
	if assertion.NewKey() != key.Thumbprint() {
		return nil, badAssertion(errors.New("its new_jkt must be the thumbprint of new_public_key"))
	}
	if n := len(a.Keys) - 1 - maxOldKeys; !repeat && n >= 0 && a.Keys[n].Status == aip.StatusDeprecated {
		return nil, notYet("too_many_rotations", a.KeyDeadline, "the agent has rotated its key too often within the hour", "or ask an admin")
	}
	return spend, r.agentMayAct(a)
}

func claimKey(tx *store.Tx, claim store.Claim) error {
	state, err := tx.Admissions([]store.Claim{claim}, nil)
	if err != nil {
		return err
	}
	if state.Taken[claim.Thumbprint] || state.Revoked[aip.EntryID{List: aip.RevokedAgentKeys, ID: claim.Thumbprint}] {
		return errKeyTaken("new_public_key")
	}
	tx.ClaimKey(claim)
	return nil
}

func setKeyDeadline(a *store.Agent) {
	a.KeyDeadline = time.Time{}
	if i := slices.IndexFunc(a.Keys, func(k api.AgentKey) bool { return k.Status == aip.StatusDeprecated }); i >= 0 {
		a.KeyDeadline = a.Keys[i].DeprecatedAt.Add(peac.KeyGrace)
	}
}

// retireOldKeys lists the agents' keys whose hour has passed.
func (r *Registry) retireOldKeys(tx *store.Tx) error {
	agents, err := tx.AgentsWithKeysDue(listBatch)
	if err != nil || len(agents) == 0 {
		return err
	}
	var entries []store.Revocation
	for _, a := range agents {
		for i := range a.Keys {
			if key := &a.Keys[i]; key.Status == aip.StatusDeprecated && !tx.Now.Before(key.DeprecatedAt.Add(peac.KeyGrace)) {
				key.Status = aip.StatusRetired
				entries = append(entries, listed(tx, aip.EntryID{List: aip.RevokedAgentKeys, ID: key.Thumbprint}, "key_rotated", r.coverAIDs(tx, a)))
				tx.Append(system.event(eventAgentKeyRetired, a.ID, key.Thumbprint))
			}
		}
		setKeyDeadline(a)
	}
	tx.SaveAgents(agents...)
	tx.SaveRevocations(entries...)
	return nil
}

// revokeAgentKey also revokes the keys that followed it, since a thief may have rotated, and so suspends the agent.
// It stops at a key that is revoked already: what follows that one, an admin set.
func (r *Registry) revokeAgentKey(tx *store.Tx, actor Actor, thumbprint, reason string) error {
	claim, err := tx.Claim(thumbprint)
	if errors.Is(err, store.ErrNotFound) {
		return refuse(NotFound, "key_not_found", "no agent has a key with the thumbprint %.60q: `registryctl agents show` lists an agent's", thumbprint)
	} else if err != nil {
		return err
	}
	a, err := lockAgent(tx, claim.AgentID)
	if err != nil {
		return err
	}
	var entries []store.Revocation
	from := max(0, slices.IndexFunc(a.Keys, func(k api.AgentKey) bool { return k.Thumbprint == thumbprint }))
	for i := from; i < len(a.Keys) && a.Keys[i].Status != aip.StatusRevoked; i++ {
		key := &a.Keys[i]
		entry := listed(tx, aip.EntryID{List: aip.RevokedAgentKeys, ID: key.Thumbprint}, reason, r.coverAIDs(tx, a))
		key.Status, key.RevokedAt = aip.StatusRevoked, entry.RevokedAt
		entries = append(entries, entry)
	}
	if len(entries) == 0 {
		return nil
	}
	setKeyDeadline(a)
	tx.SaveRevocations(entries...)
	tx.Append(actor.event(eventAgentKeyRevoked, a.ID, reason))
	if err := r.settleSuspension(tx, actor, a, reason); err != nil {
		return err
	}
	tx.SaveAgents(a)
	return nil
}
