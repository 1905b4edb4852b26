package api

import "time"

// Role says what a credential may do. Each role includes those after it.
type Role string

// The roles.
const (
	RoleAdmin     Role = "admin"
	RoleRegistrar Role = "registrar"
	RoleReader    Role = "reader"
)

// Includes reports whether r may do what other may.
func (r Role) Includes(other Role) bool {
	return r == other || r == RoleAdmin || (r == RoleRegistrar && other == RoleReader)
}

// Grant is the body of POST /v1/credentials. All but the name, the role and the expiry limit a registrar.
type Grant struct {
	Name        string `json:"name"`
	Role        Role   `json:"role"`
	Operator    string `json:"operator,omitzero"`
	AgentPrefix string `json:"agent_prefix,omitzero"`
	// Capabilities is a ceiling: nil allows any, and an empty list none.
	Capabilities []string  `json:"capabilities,omitzero"`
	MaxUses      *int64    `json:"max_uses,omitzero"` // counts registrations
	RequireAAP   bool      `json:"require_aap,omitzero"`
	ExpiresAt    time.Time `json:"expires_at,omitzero"`
}

// Credential describes a credential.
type Credential struct {
	ID string `json:"id"`
	// Secret is the bearer value. Only the answer that creates it has it.
	Secret string `json:"credential,omitzero"`
	Grant
	Uses      int64     `json:"uses"`
	CreatedAt time.Time `json:"created_at"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// CredentialList is the answer of GET /v1/credentials.
type CredentialList struct {
	Credentials []Credential `json:"credentials"`
	NextCursor  string       `json:"next_cursor"`
}
