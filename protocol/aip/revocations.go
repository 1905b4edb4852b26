package aip

import (
	"fmt"
	"strings"
	"time"
)

// ListName names one of the arrays of the revocation list.
type ListName string

// The arrays of the revocation list.
const (
	RevokedAgents      ListName = "revoked_agents"
	RevokedTokens      ListName = "revoked_tokens"
	RevokedSessions    ListName = "revoked_sessions"
	RevokedAgentKeys   ListName = "revoked_agent_keys"
	RevokedKeys        ListName = "revoked_keys"
	RevokedDelegations ListName = "revoked_delegations"
	RevokedUsers       ListName = "revoked_users"
	SupersededAIDs     ListName = "superseded_aids"
)

// ReasonSuspended is the reason under which a suspended agent is listed.
const ReasonSuspended = "suspended"

// EntryID names what an entry covers.
type EntryID struct {
	List    ListName
	ID      string
	UserRef string // a delegation's issuer; empty matches every issuer
}

// Revocation is what the list says about one target.
type Revocation struct {
	EntryID
	RevokedAt     time.Time
	Reason        string
	BelowRevision int64 // for SupersededAIDs
}

func (r Revocation) describe() string {
	return fmt.Sprintf("revoked at %s (%q)", stamp(r.RevokedAt), r.Reason)
}

// Fold returns the form under which ids are compared: agents' ids ignore case.
func (id EntryID) Fold() EntryID {
	if id.List == RevokedAgents || id.List == SupersededAIDs {
		id.ID = strings.ToLower(id.ID)
	}
	return id
}

// CheckAgent refuses an agent whose key is revoked, who is revoked or suspended, or whose AID is superseded.
func (s *Revocations) CheckAgent(agentID, thumbprint string, revision int64) error {
	return read(s, func(x index) error { return x.checkAgent(agentID, thumbprint, revision) })
}

func (x index) checkAgent(agentID, thumbprint string, revision int64) error {
	switch r, ended := x.findAgent(agentID, thumbprint, revision); {
	case !ended:
		return nil
	case r.List == RevokedAgentKeys:
		return refuse(KeyRevoked, "the agent's key was %s", r.describe())
	case r.List == SupersededAIDs:
		return refuse(AIDSuperseded, "revision %d of the AID was replaced by revision %d: fetch the current AID or a new token", revision, r.BelowRevision)
	case r.Reason == ReasonSuspended:
		return refuse(AgentRevoked, "the agent was suspended at %s", stamp(r.RevokedAt))
	default:
		return refuse(AgentRevoked, "the agent was %s", r.describe())
	}
}

// FindAgent returns the entry for which CheckAgent refuses, if it does.
func (s *Revocations) FindAgent(agentID, thumbprint string, revision int64) (r Revocation, ok bool) {
	r = read(s, func(x index) Revocation {
		r, ok = x.findAgent(agentID, thumbprint, revision)
		return r
	})
	return r, ok
}

func (x index) findAgent(agentID, thumbprint string, revision int64) (Revocation, bool) {
	// The key comes first: revoking it also suspends the agent, and is the cause.
	if r, ok := x.find(EntryID{List: RevokedAgentKeys, ID: thumbprint}); ok {
		return r, true
	}
	if r, ok := x.find(EntryID{List: RevokedAgents, ID: agentID}); ok {
		return r, true
	}
	r, ok := x.find(EntryID{List: SupersededAIDs, ID: agentID})
	return r, ok && revision < r.BelowRevision
}

// CheckSigningKey refuses one of the registry's keys that is revoked.
func (s *Revocations) CheckSigningKey(kid string) error {
	return read(s, func(x index) error { return x.checkSigningKey(kid) })
}

func (x index) checkSigningKey(kid string) error {
	if r, ok := x.find(EntryID{List: RevokedKeys, ID: kid}); ok {
		return refuse(KeyRevoked, "the signing key %s was %s", kid, r.describe())
	}
	return nil
}

// CheckDelegation refuses a delegation that is revoked, or whose issuer is.
func (s *Revocations) CheckDelegation(delegationID, userRef string) error {
	return read(s, func(x index) error { return x.checkDelegation(delegationID, userRef) })
}

func (x index) checkDelegation(delegationID, userRef string) error {
	if r, ok := x.find(EntryID{List: RevokedUsers, ID: userRef}); ok {
		return refuse(TokenRevoked, "the user who delegated was %s", r.describe())
	}
	for _, issuer := range []string{userRef, ""} {
		if r, ok := x.find(EntryID{RevokedDelegations, delegationID, issuer}); ok {
			return refuse(TokenRevoked, "the delegation was %s", r.describe())
		}
	}
	return nil
}
