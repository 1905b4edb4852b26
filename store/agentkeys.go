package store

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
)

// Claim is an agent's claim to a key.
type Claim struct {
	Thumbprint string
	AgentID    string
	Proved     bool // the agent has signed an assertion with it
}

// ClaimKey gives a key to its agent for good.
func (tx *Tx) ClaimKey(c Claim) {
	tx.write(`INSERT INTO agent_keys VALUES ($1, $2, $3)`, c.Thumbprint, strings.ToLower(c.AgentID), c.Proved)
}

const selectClaim = `SELECT thumbprint, agent, proved FROM agent_keys WHERE thumbprint = $1`

// Claim returns the claim on a key, or ErrNotFound.
func (tx *Tx) Claim(thumbprint string) (Claim, error) {
	return readOne(tx, pgx.RowToStructByPos[Claim], selectClaim, thumbprint)
}

// Claim returns the claim on a key, or ErrNotFound.
func (s *Store) Claim(ctx context.Context, thumbprint string) (Claim, error) {
	return one(ctx, s.open, pgx.RowToStructByPos[Claim], selectClaim, thumbprint)
}

// Admissions is what decides a batch of registrations.
type Admissions struct {
	Agents      map[string]*Agent // by id in lower case
	Taken       map[string]bool   // thumbprints that are an agent's or a user's
	Revoked     map[aip.EntryID]bool
	Credentials map[string]*Credential
}

// NewAdmissions returns Admissions that hold nothing.
func NewAdmissions() Admissions {
	return Admissions{Agents: map[string]*Agent{}, Taken: map[string]bool{}, Revoked: map[aip.EntryID]bool{}, Credentials: map[string]*Credential{}}
}

// Admissions reads, in one round trip, what stands in the way of these claims. Revocations are
// asked apart from the rows, since a restored database may lack the agents that they name.
func (tx *Tx) Admissions(claims []Claim, credentialIDs []string) (Admissions, error) {
	ids := column(claims, func(c Claim) string { return strings.ToLower(c.AgentID) })
	thumbprints := column(claims, func(c Claim) string { return c.Thumbprint })
	var (
		agents      []*Agent
		taken       []string
		revoked     []Revocation
		credentials []*Credential
	)
	collectLater(tx.pending, &agents, scanAgent, selectAgentsByID, ids)
	collectLater(tx.pending, &taken, pgx.RowTo[string], `SELECT thumbprint FROM agent_keys WHERE thumbprint = ANY($1)
		UNION ALL SELECT thumbprint FROM users WHERE thumbprint = ANY($1)`, thumbprints)
	collectLater(tx.pending, &revoked, scanRevocation, selectRevocationsByID, append(ids, thumbprints...))
	collectLater(tx.pending, &credentials, scanCredential, selectCredentialsByID, credentialIDs)
	if err := tx.flush(); err != nil {
		return Admissions{}, err
	}
	found := NewAdmissions()
	for _, a := range agents {
		found.Agents[strings.ToLower(a.ID)] = a
	}
	for _, thumbprint := range taken {
		found.Taken[thumbprint] = true
	}
	for _, r := range revoked {
		found.Revoked[r.Fold()] = true
	}
	for _, c := range credentials {
		found.Credentials[c.ID] = c
	}
	return found, nil
}
