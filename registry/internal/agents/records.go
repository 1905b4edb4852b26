package agents

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// shownKeys bounds the keys in a record.
const shownKeys = 32

// Agent returns an agent's record.
func (s *Service) Agent(ctx context.Context, id string) (api.Agent, error) {
	a, err := s.ReadSigned(ctx, id)
	if err != nil {
		return api.Agent{}, err
	}
	return s.record(ctx, a)
}

// AID returns an agent's AID, exactly as it was signed.
func (s *Service) AID(ctx context.Context, id string) ([]byte, error) {
	a, err := s.ReadSigned(ctx, id)
	if err != nil {
		return nil, err
	}
	if a.Damaged && s.awaitsSignature(a) {
		return nil, refusal.New(refusal.Conflict, "too_long_to_sign", "the key that signed this AID has ended, and the AID is too long for the new root's HSM: "+
			"an admin must shorten it with `registryctl agents update`, or rotate to an ecdsa-p256 root")
	}
	if s.View().Keys.Revoked(a.SigningKey) {
		if a.Damaged {
			_, err = storedAID(s.View().Keys, a)
		}
		return nil, cmp.Or[error](err, refusal.New(refusal.Gone, "aid_withdrawn",
			"the key that signed this AID is revoked, and the agent is %s, so it was not signed again", statusOf(a, s.Clock.Now())))
	}
	return a.AID, nil
}

// ExpiringAgents returns the active agents whose AIDs expire first, within the given time.
func (s *Service) ExpiringAgents(ctx context.Context, within time.Duration, limit int) ([]api.Agent, error) {
	agents, err := s.Store.ExpiringAgents(ctx, s.Clock.Now(), s.Clock.Now().Add(within), limit)
	if err != nil {
		return nil, err
	}
	return s.found(ctx, agents)
}

// AgentKeys pages through all the keys that an agent ever had, oldest first.
func (s *Service) AgentKeys(ctx context.Context, id string, page api.Page) (list api.AgentKeyList, err error) {
	after, err := input.SeqCursor(page)
	if err != nil {
		return list, err
	}
	a, err := s.Read(ctx, id)
	if err != nil {
		return list, err
	}
	from := min(after, keyCount(a)-1) + 1
	to := min(from+int64(page.Limit), keyCount(a))
	archived, err := s.Store.ArchivedKeys(ctx, store.KeySpan{AgentID: a.ID, From: from, To: min(to, a.ArchivedKeys)})
	if err != nil {
		return list, err
	}
	list.Keys = slices.Concat(archived[0], a.Keys[max(0, from-a.ArchivedKeys):max(0, to-a.ArchivedKeys)])
	if to < keyCount(a) {
		list.NextCursor = strconv.FormatInt(to-1, 10)
	}
	return list, nil
}

// KeyOwner returns the record of the agent that has or had a key.
func (s *Service) KeyOwner(ctx context.Context, thumbprint string) (api.KeyOwner, error) {
	claim, err := s.claimOn(ctx, thumbprint)
	if err != nil {
		return api.KeyOwner{}, refusal.IfMissing(err, refusal.New(refusal.NotFound, "key_not_found", "no agent has a key with the thumbprint %.60q: give its RFC 7638 thumbprint", thumbprint))
	}
	agent, err := s.Agent(ctx, claim.AgentID)
	if err != nil {
		return api.KeyOwner{}, err
	}
	agent.KeyHistory, err = s.withKey(ctx, agent.KeyHistory, thumbprint)
	return api.KeyOwner{Proved: claim.Proved, Agent: agent}, err
}

func (s *Service) claimOn(ctx context.Context, thumbprint string) (store.Claim, error) {
	if !peac.IsThumbprint(thumbprint) {
		return store.Claim{}, store.ErrNotFound
	}
	if err := s.Available(); err != nil {
		return store.Claim{}, err
	}
	return s.Store.Claim(ctx, thumbprint)
}

// withKey puts an archived key in front of the end of its history, so that its holder hears why it is refused.
func (s *Service) withKey(ctx context.Context, keys []api.AgentKey, thumbprint string) ([]api.AgentKey, error) {
	if slices.ContainsFunc(keys, func(k api.AgentKey) bool { return k.Thumbprint == thumbprint }) {
		return keys, nil
	}
	key, err := s.Store.ArchivedKey(ctx, thumbprint)
	if errors.Is(err, store.ErrNotFound) {
		return keys, nil
	}
	return slices.Insert(keys, 0, key), err
}

// found returns the records of a search, which works without the signer: a record leaves a dead signature out.
func (s *Service) found(ctx context.Context, agents []*store.Agent) ([]api.Agent, error) {
	_, _ = s.resignDead(ctx, agents...)
	return s.records(ctx, agents...)
}

// freshRecord is the record of a row that was just read or written, unless its root has been revoked.
func (s *Service) freshRecord(ctx context.Context, a *store.Agent) (api.Agent, error) {
	if s.awaitsSignature(a) {
		return s.Agent(ctx, a.ID)
	}
	return s.record(ctx, a)
}

func (s *Service) record(ctx context.Context, a *store.Agent) (api.Agent, error) {
	records, err := s.records(ctx, a)
	if err != nil {
		return api.Agent{}, err
	}
	return records[0], nil
}

func (s *Service) records(ctx context.Context, agents ...*store.Agent) ([]api.Agent, error) {
	spans := make([]store.KeySpan, len(agents))
	for i, a := range agents {
		spans[i] = store.KeySpan{AgentID: a.ID, From: max(0, keyCount(a)-shownKeys), To: a.ArchivedKeys}
	}
	archived, err := s.Store.ArchivedKeys(ctx, spans...)
	if err != nil {
		return nil, err
	}
	records := make([]api.Agent, len(agents))
	for i, a := range agents {
		keys := slices.Concat(archived[i], a.Keys)
		records[i] = s.describe(a, keys[max(0, len(keys)-shownKeys):])
	}
	return records, nil
}

func keyCount(a *store.Agent) int64 { return a.ArchivedKeys + int64(len(a.Keys)) }

func (s *Service) describe(a *store.Agent, history []api.AgentKey) api.Agent {
	document := a.AID
	if s.View().Keys.Revoked(a.SigningKey) {
		var err error
		if document, err = strictjson.CanonicalWithout(a.AID, "registry_signature"); err != nil {
			document = []byte("{}")
		}
	}
	return api.Agent{AgentID: a.ID, Status: statusOf(a, s.Clock.Now()), AID: document,
		PublicKey: a.Key().PublicKey, Thumbprint: a.Key().Thumbprint, KeyHistory: history, OlderKeys: keyCount(a) - int64(len(history)),
		LogIndex: a.LogIndex, SPIFFEID: peac.SPIFFEID(s.Identity.Issuer, a.ID), Unvouched: a.Unvouched && a.Status != api.AgentRevoked,
		TTL: int64(a.TTL.Seconds()), Workload: a.Workload(), Rule: a.Rule()}
}
