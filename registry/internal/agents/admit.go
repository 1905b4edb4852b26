package agents

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/attestation"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// A registrar commits registrations in batches. There are two ways to the database, and both go through decide:
// that is the one place for a reason to refuse.
type registrar struct{ *journal.Journal }

// facts are all that decide may go by. Whatever is added to Admissions, store.AddUnopposed must find absent.
type facts struct {
	store.Admissions
	head       store.Head
	now        time.Time
	takeTicket func(id string) ([]byte, error)
}

// TryAlone decides as if the database had nothing to say against any of the jobs, and has it check that as it writes.
// That takes one round trip. With two, the answer to the first waits behind every request that is being signed, while PostgreSQL idles.
func (r registrar) TryAlone(ctx context.Context, held *journal.View, jobs []*journal.Job) (bool, error) {
	assumed := facts{Admissions: store.NewAdmissions(), head: held.Head, now: r.Clock.Now(),
		takeTicket: func(string) ([]byte, error) { return nil, store.ErrNotFound }}
	for _, j := range jobs {
		credential := j.Request.(*registration).actor.Credential
		if credential.MaxUses != nil { // the replica does not know how many are left, so the trip would be wasted
			return false, nil
		}
		assumed.Credentials[credential.ID] = &store.Credential{Credential: *credential}
	}
	newcomers, err := assumed.admit(jobs)
	if err != nil || len(newcomers) < len(jobs) {
		return false, err
	}
	return r.Store.AddUnopposed(ctx, assumed.now, held.Head, newcomers)
}

// Apply decides under the lock, by what the database holds.
func (registrar) Apply(tx *store.Tx, jobs []*journal.Job) error {
	claims, credentialIDs := make([]store.Claim, len(jobs)), make([]string, len(jobs))
	for i, j := range jobs {
		a := &j.Request.(*registration).agent
		claims[i] = store.Claim{Thumbprint: a.Key().Thumbprint, AgentID: a.ID}
		credentialIDs[i] = a.RegisteredBy
	}
	state, err := tx.Admissions(claims, credentialIDs)
	if err != nil {
		return err
	}
	newcomers, err := facts{Admissions: state, head: tx.Head, now: tx.Now, takeTicket: tx.TakeTicket}.admit(jobs)
	if err == nil && len(newcomers) > 0 {
		tx.AddAgents(newcomers)
	}
	return err
}

// admit gives each job its own answer, and returns the agents to add. Each counts against those after it.
func (state facts) admit(jobs []*journal.Job) (newcomers []*store.Newcomer, err error) {
	for _, j := range jobs {
		reg := j.Request.(*registration)
		j.Err = reg.decide(state)
		if j.Err != nil && (errors.Is(j.Err, store.ErrUnavailable) || refusal.Explain(j.Err).Kind == refusal.Internal) {
			return nil, j.Err // a statement failed, and the transaction with it
		} else if j.Err != nil || reg.repeats != nil {
			continue
		}
		a := &reg.agent
		state.Agents[strings.ToLower(a.ID)] = a
		state.Taken[a.Key().Thumbprint] = true
		if credential := state.Credentials[a.RegisteredBy]; credential != nil {
			credential.Uses++
		}
		newcomers = append(newcomers, reg.newcomer)
	}
	return newcomers, nil
}

func (reg *registration) decide(state facts) error {
	a, credential := &reg.agent, state.Credentials[reg.agent.RegisteredBy]
	if a.Rule() != "" {
		credential = &store.Credential{} // its rule, which joining.admit has checked, stands in for one without limits
	}
	if err := journal.CheckCredential(credential, state.now); err != nil {
		return err
	}
	id := strings.ToLower(a.ID)
	existing := state.Agents[id]
	reg.repeats = nil
	switch {
	case state.Revoked[aip.EntryID{List: aip.RevokedAgents, ID: id}] && (existing == nil || existing.Status == api.AgentRevoked):
		return refusal.New(refusal.Conflict, "agent_id_taken", "agent_id %s belongs to a revoked agent, and an id is never reused: choose another", a.ID)
	case state.Revoked[aip.EntryID{List: aip.RevokedAgentKeys, ID: a.Key().Thumbprint}]:
		return errKeyTaken("public_key")
	case existing != nil && bytes.Equal(existing.RequestHash, a.RequestHash):
		reg.repeats = existing
		return nil
	case existing != nil:
		return refusal.New(refusal.Conflict, "agent_id_taken", "agent_id %s is taken (ids ignore case): choose another, or have an admin correct that agent", existing.ID)
	case state.Taken[a.Key().Thumbprint]:
		return errKeyTaken("public_key")
	case credential.MaxUses != nil && credential.Uses >= *credential.MaxUses:
		return refusal.New(refusal.Forbidden, "credential_used_up", "this credential has made all of its %d registrations: ask an admin for another", *credential.MaxUses)
	}
	if err := reg.keys.Check(state.head); err != nil || reg.attestation == "" {
		return err
	}
	if reg.aid.Attestations == nil {
		return attestation.ErrSpent
	}
	_, err := state.takeTicket(reg.attestation) // last, so that a refused registration spends nothing
	return refusal.IfMissing(err, attestation.ErrSpent)
}

func errKeyTaken(field string) error {
	return refusal.New(refusal.Conflict, "key_taken", "%s belongs to an agent or a user already, or was revoked: generate a new key", field)
}
