package registry

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// The types of event. They are in the log's leaves, so none is ever renamed.
const (
	EventAgentRegistered   = "agent.registered"
	EventAgentRevoked      = "agent.revoked"
	eventAgentRenewed      = "agent.renewed"
	eventAgentCorrected    = "agent.corrected"
	eventAgentKeyRotated   = "agent.key_rotated"
	eventAgentKeyRetired   = "agent.key_retired"
	eventAgentKeyRevoked   = "agent.key_revoked"
	eventAgentSuspended    = "agent.suspended"
	eventAgentReinstated   = "agent.reinstated"
	eventAgentVouched      = "agent.vouched"
	eventAgentSignedAgain  = "agent.signed_again"
	eventAgentDamaged      = "agent.damaged"
	eventKeyRetiring       = "key.retiring" // the others are "key." and the new state
	eventKeyRedated        = "key.redated"
	eventCredentialCreated = "credential.created"
	eventCredentialRevoked = "credential.revoked"
	eventUserEnrolled      = "user.enrolled"
	eventDelegationRevoked = "delegation.revoked"
	eventListPruned        = "list.pruned"
	eventListMended        = "list.mended"
	eventCreated           = "registry.created"
	eventResealed          = "registry.resealed"
	eventRestored          = "registry.restored"
)

// Actor is who asks for a change, and from where.
type Actor struct {
	Credential *api.Credential // from Authenticate
	Address    string

	assertion *aip.Assertion // from AgentActor, in place of a credential; not yet checked
	name      string
}

var (
	system = Actor{name: "registry"}
	local  = Actor{name: "local"}
)

func (a Actor) event(kind, subject, reason string) api.Event {
	if a.Credential != nil {
		a.name = a.Credential.ID
	}
	return api.Event{Type: kind, Subject: subject, Details: api.Details{Actor: a.name, Address: a.Address, Reason: reason}}
}

// Events searches the journal.
func (r *Registry) Events(ctx context.Context, filter api.EventFilter, page api.Page) (list api.EventList, err error) {
	after, err := seqCursor(page)
	if err != nil {
		return list, err
	}
	if filter.Actor, err = r.actorCalled(ctx, filter.Actor); err != nil {
		return list, err
	}
	events, err := r.store.Events(ctx, filter, after, page.Limit+1)
	list.Events, list.NextCursor = cut(events, page, func(e api.Event) string { return strconv.FormatInt(e.Seq, 10) })
	return list, err
}

// actorCalled returns the journal's name for an actor, who may be given by a credential's name.
func (r *Registry) actorCalled(ctx context.Context, name string) (string, error) {
	if kind, _, _ := strings.Cut(name, ":"); slices.Contains([]string{"", system.name, local.name, "agent", "user"}, kind) {
		return name, nil
	}
	// An auditor may be looking for an actor that someone wrote into the database.
	if acts, err := r.store.Events(ctx, api.EventFilter{Actor: name}, -1, 1); err != nil || len(acts) > 0 {
		return name, err
	}
	return r.credentialID(ctx, "actor", name)
}

// Activity counts the events of one type in one hour.
type Activity = store.Activity

// Activity returns hourly counts from since on. They trail the journal as the checkpoint does.
func (r *Registry) Activity(ctx context.Context, since time.Time) ([]Activity, error) {
	return r.store.Activity(ctx, since)
}
