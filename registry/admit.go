package registry

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// admitUnopposed commits a batch of registrations in one round trip, if decide would have nothing to weigh.
// With a second trip, the answer to the first waits behind every request that is being signed, while PostgreSQL idles.
func (r *Registry) admitUnopposed(ctx context.Context, held *view, jobs []*job) (bool, error) {
	now, seen := r.clock.Now(), make(map[string]bool, 2*len(jobs))
	newcomers := make([]*store.Newcomer, len(jobs))
	for i, j := range jobs {
		reg, credential := j.registration, j.registration.actor.Credential
		live := usable(&store.Credential{Credential: *credential}, now) == nil
		if !live || reg.keys != held.keys || reg.attestation != "" || credential.MaxUses != nil {
			return false, nil
		}
		seen[strings.ToLower(reg.agent.ID)], seen[reg.agent.Key().Thumbprint] = true, true
		newcomers[i] = reg.newcomer
	}
	if len(seen) != 2*len(jobs) { // two of them want one id, or one key
		return false, nil
	}
	return r.store.AddUnopposed(ctx, now, held.head, newcomers)
}

// admit decides a batch of registrations under the lock, and writes those that pass. Each gets its own answer.
func admit(tx *store.Tx, jobs []*job) error {
	claims, credentialIDs := make([]store.Claim, len(jobs)), make([]string, len(jobs))
	for i, j := range jobs {
		a := &j.registration.agent
		claims[i], credentialIDs[i] = store.Claim{Thumbprint: a.Key().Thumbprint, AgentID: a.ID}, a.RegisteredBy
	}
	state, err := tx.Admissions(claims, credentialIDs)
	if err != nil {
		return err
	}
	var newcomers []*store.Newcomer
	for _, j := range jobs {
		reg := j.registration
		if j.err = reg.decide(tx, state); j.err != nil && (errors.Is(j.err, store.ErrUnavailable) || Explain(j.err).Kind == Internal) {
			return j.err // a statement failed, and the transaction with it
		} else if j.err != nil || reg.repeats != nil {
			continue
		}
		a := &reg.agent
		state.Agents[strings.ToLower(a.ID)], state.Taken[a.Key().Thumbprint] = a, true
		state.Credentials[a.RegisteredBy].Uses++
		newcomers = append(newcomers, reg.newcomer)
	}
	if len(newcomers) > 0 {
		tx.AddAgents(newcomers)
	}
	return nil
}

func (reg *registration) decide(tx *store.Tx, state store.Admissions) error {
	a, credential := &reg.agent, state.Credentials[reg.agent.RegisteredBy]
	if err := usable(credential, tx.Now); err != nil {
		return err
	}
	id := strings.ToLower(a.ID)
	existing := state.Agents[id]
	reg.repeats = nil
	switch {
	case state.Revoked[aip.EntryID{List: aip.RevokedAgents, ID: id}] && (existing == nil || existing.Status == api.AgentRevoked):
		return refuse(Conflict, "agent_id_taken", "agent_id %s belongs to a revoked agent, and an id is never reused: choose another", a.ID)
	case state.Revoked[aip.EntryID{List: aip.RevokedAgentKeys, ID: a.Key().Thumbprint}]:
		return errKeyTaken("public_key")
	case existing != nil && bytes.Equal(existing.RequestHash, a.RequestHash):
		reg.repeats = existing
		return nil
	case existing != nil:
		return refuse(Conflict, "agent_id_taken", "agent_id %s is taken (ids ignore case): choose another, or have an admin correct that agent", existing.ID)
	case state.Taken[a.Key().Thumbprint]:
		return errKeyTaken("public_key")
	case credential.MaxUses != nil && credential.Uses >= *credential.MaxUses:
		return refuse(Forbidden, "credential_used_up", "this credential has made all of its %d registrations: ask an admin for another", *credential.MaxUses)
	}
	if err := reg.keys.check(tx); err != nil || reg.attestation == "" {
		return err
	}
	return reg.spendAttestation(tx)
}

func errKeyTaken(field string) error {
	return refuse(Conflict, "key_taken", "%s belongs to an agent or a user already, or was revoked: generate a new key", field)
}

// admitApart keeps a registration whose row the database refuses from undoing the rest of the transaction.
func admitApart(tx *store.Tx, jobs []*job) error {
	if len(jobs) == 0 {
		return nil
	}
	refusal, err := tx.Try(func(tx *store.Tx) error { return admit(tx, jobs) })
	if refusal == nil || err != nil {
		return err
	}
	if len(jobs) == 1 {
		jobs[0].err = refusal
		return nil
	}
	if err := admitApart(tx, jobs[:len(jobs)/2]); err != nil {
		return err
	}
	return admitApart(tx, jobs[len(jobs)/2:])
}
