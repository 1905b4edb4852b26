package coretest

import (
	"cmp"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// AIDLife is the option that sets how long AIDs last.
func AIDLife(d time.Duration) func(*Options) { return func(o *Options) { o.AIDTTL = d } }

// NewCredential has the admin make one, by default a registrar's. The actor's credential has its secret.
func (r *Replica) NewCredential(grant api.Grant) registry.Actor {
	r.T.Helper()
	grant.Name = cmp.Or(grant.Name, "test")
	grant.Role = cmp.Or(grant.Role, api.RoleRegistrar)
	credential, err := r.CreateCredential(r.T.Context(), r.Admin, grant)
	r.OK(err)
	return registry.Actor{Credential: &credential}
}

// TryRegister is Register for a test that needs only the error.
func (r *Replica) TryRegister(actor registry.Actor, req api.Registration) error {
	_, _, err := r.Register(r.T.Context(), actor, req)
	return err
}

// TryRevoke has the admin ask for any revocation.
func (r *Replica) TryRevoke(req api.Revoke) (api.Revoked, error) {
	return r.Revoke(r.T.Context(), r.Admin, req)
}

// Rename has the admin correct an agent's name.
func (r *Replica) Rename(id string) (api.Agent, error) {
	return r.Correct(r.T.Context(), r.Admin, id, api.Correction{Name: new("renamed")})
}

// Pause has the admin suspend an agent.
func (r *Replica) Pause(id string) api.Agent {
	r.T.Helper()
	return r.Got(r.Suspend(r.T.Context(), r.Admin, id, ""))
}

// Resume has the admin reinstate an agent.
func (r *Replica) Resume(id string) api.Agent {
	r.T.Helper()
	return r.Got(r.Reinstate(r.T.Context(), r.Admin, id, ""))
}

// Got returns the record from a call that must succeed.
func (r *Replica) Got(record api.Agent, err error) api.Agent {
	r.T.Helper()
	r.OK(err)
	return record
}

// Totals returns the replica's statistics.
func (r *Replica) Totals() api.Stats {
	r.T.Helper()
	stats, err := r.Stats(r.T.Context())
	r.OK(err)
	return stats
}

// Search returns the ids of the agents that match. Its pages are short, so that the cursor takes part.
func (r *Replica) Search(filter api.AgentFilter) (ids []string) {
	r.T.Helper()
	for page := (api.Page{Limit: 2}); ; {
		list, err := r.Agents(r.T.Context(), filter, page)
		r.OK(err)
		for _, agent := range list.Agents {
			ids = append(ids, agent.AgentID)
		}
		if list.NextCursor == "" {
			return ids
		}
		page.Cursor = list.NextCursor
	}
}

// Audit returns the first thousand events that match.
func (r *Replica) Audit(filter api.EventFilter) []api.Event {
	r.T.Helper()
	list, err := r.Events(r.T.Context(), filter, api.Page{Limit: 1000})
	r.OK(err)
	return list.Events
}

// Subjects returns those of the events that match.
func (r *Replica) Subjects(filter api.EventFilter) (subjects []string) {
	r.T.Helper()
	for _, event := range r.Audit(filter) {
		subjects = append(subjects, event.Subject)
	}
	return subjects
}
