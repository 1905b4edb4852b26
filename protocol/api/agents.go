package api

import (
	"encoding/json"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

// Registration is the body of POST /v1/agents.
type Registration struct {
	AgentID      string          `json:"agent_id"`
	PublicKey    json.RawMessage `json:"public_key"` // a string (PEM, base64 DER, OpenSSH) or a JWK object
	KeyAlgorithm aip.Algorithm   `json:"key_algorithm,omitzero"`
	Capabilities []string        `json:"capabilities,omitzero"`
	aip.Description
	Proof          string `json:"proof,omitzero"`
	AAPAttestation string `json:"aap_attestation,omitzero"`
	TTL            int64  `json:"ttl,omitzero"` // seconds for which each of its AIDs lasts; by default the registry's --aid-ttl
}

// AgentStatus says whether an agent is trusted.
type AgentStatus string

// The states of an agent.
const (
	AgentActive    AgentStatus = "active"
	AgentSuspended AgentStatus = "suspended"
	AgentRevoked   AgentStatus = "revoked"
	AgentExpired   AgentStatus = "expired"
)

// Agent is an agent's record.
type Agent struct {
	AgentID string      `json:"agent_id"`
	Status  AgentStatus `json:"status"`
	// AID is the document as it was signed. Where its signing key is revoked and it
	// cannot be signed again, it lacks registry_signature.
	AID        json.RawMessage `json:"aid"`
	PublicKey  aip.JWK         `json:"public_key"`
	Thumbprint string          `json:"public_key_thumbprint"`
	KeyHistory []AgentKey      `json:"key_history"` // its latest keys
	// OlderKeys counts the keys that KeyHistory leaves out. GET /v1/agents/{id}/keys has them all.
	OlderKeys int64  `json:"older_keys,omitzero"`
	LogIndex  int64  `json:"log_index"`
	SPIFFEID  string `json:"spiffe_id,omitzero"`
	// Unvouched says that a restore could not tell whether it had been revoked. It gets nothing until it is reinstated.
	Unvouched bool `json:"unvouched,omitzero"`
	// TTL is the one that it was registered with, in seconds.
	TTL int64 `json:"ttl,omitzero"`
	// Workload and Rule are set for an instance: an agent that joined under a trust rule.
	Workload string `json:"workload,omitzero"`
	Rule     string `json:"rule,omitzero"`
}

// AgentKey is one of an agent's keys. The history runs from the first to the current one.
type AgentKey struct {
	Thumbprint   string        `json:"thumbprint"`
	PublicKey    aip.JWK       `json:"public_key"`
	Status       aip.KeyStatus `json:"status"` // active, deprecated, retired or revoked
	ValidFrom    time.Time     `json:"valid_from"`
	DeprecatedAt time.Time     `json:"deprecated_at,omitzero"`
	RevokedAt    time.Time     `json:"revoked_at,omitzero"`
}

// AgentKeyList is the answer of GET /v1/agents/{id}/keys, oldest first.
type AgentKeyList struct {
	Keys       []AgentKey `json:"keys"`
	NextCursor string     `json:"next_cursor"`
}

// AgentFilter holds the query parameters of GET /v1/agents. All that are set must match.
type AgentFilter struct {
	Status        AgentStatus `json:"status,omitzero"`
	Prefix        string      `json:"prefix,omitzero"`
	Operator      string      `json:"operator,omitzero"`      // the AID's, or that of the credential that registered it
	RegisteredBy  string      `json:"registered_by,omitzero"` // a credential's id, or its name if that is unique
	SigningKey    string      `json:"signing_key,omitzero"`   // a kid
	ExpiresBefore time.Time   `json:"expires_before,omitzero"`
	Unvouched     bool        `json:"unvouched,omitzero"`
	// With either of these and the status expired or revoked, a search also finds the instances that have ended.
	Workload string `json:"workload,omitzero"`
	Rule     string `json:"rule,omitzero"`
	// These two never find an instance that has ended.
	Search     string `json:"search,omitzero"`     // a part of the id or of the name, in any case
	Capability string `json:"capability,omitzero"` // a scope that the agent has, by name or under a wildcard
}

// AgentList is the answer of GET /v1/agents, ordered by id.
type AgentList struct {
	Agents     []Agent `json:"agents"`
	NextCursor string  `json:"next_cursor"`
	Count      *int64  `json:"count,omitzero"` // of all that match, with count=true
}

// Suspension is the body of POST /v1/suspend, which suspends every agent that matches.
type Suspension struct {
	AgentFilter
	Reason string `json:"reason,omitzero"` // for the audit trail alone
	DryRun bool   `json:"dry_run,omitzero"`
	Expect string `json:"expect,omitzero"` // as in a Revoke
}

// Suspended is the answer to a Suspension. It leaves out the agents that were revoked, or suspended by an operator, before.
type Suspended struct {
	Matched
	Version   int64 `json:"version"`   // of the revocation list
	Published bool  `json:"published"` // as in Revoked
}

// Correction is the body of PATCH /v1/agents/{id}. An absent member stays, and an empty one is cleared.
type Correction struct {
	Capabilities *[]string       `json:"capabilities,omitzero"`
	Name         *string         `json:"name,omitzero"`
	Description  *string         `json:"description,omitzero"`
	Operator     *string         `json:"operator,omitzero"`
	ControlType  *string         `json:"control_type,omitzero"`
	Metadata     json.RawMessage `json:"metadata,omitzero"`
	Reason       string          `json:"reason,omitzero"`
}

// KeyRotation is the body of POST /v1/agents/{id}/rotate-key. Only an admin may leave out the proof.
type KeyRotation struct {
	NewPublicKey json.RawMessage `json:"new_public_key"`
	Proof        string          `json:"proof,omitzero"`
	// EndOldKey revokes the old key at once, in place of its hour of grace. It is for admins, and the default for a suspended agent.
	EndOldKey *bool `json:"end_old_key,omitzero"`
}

// Reason is the optional body of POST /v1/agents/{id}/suspend and …/reinstate. It goes to the audit trail alone.
type Reason struct {
	Reason string `json:"reason,omitzero"`
}
