package api

import "time"

// The types of a Revoke.
const (
	RevokeAgent      = "agent"
	RevokeAgents     = "agents"
	RevokeAgentKey   = "agent_key"
	RevokeToken      = "token"
	RevokeSession    = "session"
	RevokeDelegation = "delegation"
	RevokeUser       = "user"
	RevokeWorkload   = "workload"
)

// Revoke is the body of POST /v1/revoke.
type Revoke struct {
	Type   string `json:"type"`
	Target string `json:"target,omitzero"`
	Reason string `json:"reason,omitzero"` // published on the list

	// AIP's spellings of Target.
	SessionID  string `json:"session_id,omitzero"`
	TokenNonce string `json:"token_nonce,omitzero"`

	// UserRef limits a RevokeDelegation to one issuer.
	UserRef string `json:"user_ref,omitzero"`

	// Lost lets a RevokeAgent, RevokeAgentKey or RevokeUser name what the registry does not know, since a restore may have lost it.
	Lost bool `json:"lost,omitzero"`

	// RevokeAgents takes these in place of a target. They are an AgentFilter's, and all that are set must match.
	Prefix        string      `json:"prefix,omitzero"`
	Operator      string      `json:"operator,omitzero"`
	RegisteredBy  string      `json:"registered_by,omitzero"`
	Workload      string      `json:"workload,omitzero"`
	Rule          string      `json:"rule,omitzero"`
	Search        string      `json:"search,omitzero"`
	Capability    string      `json:"capability,omitzero"`
	Status        AgentStatus `json:"status,omitzero"`
	SigningKey    string      `json:"signing_key,omitzero"`
	ExpiresBefore time.Time   `json:"expires_before,omitzero"`
	Unvouched     bool        `json:"unvouched,omitzero"`

	DryRun bool `json:"dry_run,omitzero"` // for RevokeAgents and RevokeWorkload
	// Expect is a dry run's Digest. With it, a RevokeAgents changes exactly the agents that the dry run found, or none.
	Expect string `json:"expect,omitzero"`
}

// Filter returns the agents that a RevokeAgents names.
func (r Revoke) Filter() AgentFilter {
	return AgentFilter{Prefix: r.Prefix, Operator: r.Operator, RegisteredBy: r.RegisteredBy, Workload: r.Workload, Rule: r.Rule,
		Search: r.Search, Capability: r.Capability, Status: r.Status, SigningKey: r.SigningKey, ExpiresBefore: r.ExpiresBefore, Unvouched: r.Unvouched}
}

// Revocation returns the RevokeAgents whose Filter is f.
func (f AgentFilter) Revocation() Revoke {
	return Revoke{Type: RevokeAgents, Prefix: f.Prefix, Operator: f.Operator, RegisteredBy: f.RegisteredBy, Workload: f.Workload, Rule: f.Rule,
		Search: f.Search, Capability: f.Capability, Status: f.Status, SigningKey: f.SigningKey, ExpiresBefore: f.ExpiresBefore, Unvouched: f.Unvouched}
}

// Revoked is the answer to a Revoke.
type Revoked struct {
	Revoked   bool      `json:"revoked"` // false for a dry run
	Type      string    `json:"type"`
	Target    string    `json:"target"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
	Version   int64     `json:"version"`
	// Published is false when the revocation is recorded, and no list with it could be signed yet.
	Published bool `json:"published"`
	*Matched
}

// Matched describes the agents that a RevokeAgents, a RevokeWorkload or a Suspension changed, or would change.
type Matched struct {
	DryRun   bool     `json:"dry_run"`
	Count    int64    `json:"count"`
	AgentIDs []string `json:"agent_ids"`       // the first 100
	Digest   string   `json:"digest,omitzero"` // of all their ids, in a dry run
}
