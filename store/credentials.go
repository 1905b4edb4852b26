package store

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/api"
)

// Credential is a credential's row. Its secret is stored only as a hash.
type Credential struct {
	api.Credential
	Seq int64 // of the event that created it
}

const (
	selectCredentials = `SELECT id, seq, name, role, operator, agent_prefix, capabilities, max_uses, uses, require_aap,
		created_at, expires_at, revoked_at, rule, issuer, subject, email FROM credentials `
	selectCredentialsByID = selectCredentials + `WHERE id = ANY($1)`
)

func scanCredential(row pgx.CollectableRow) (*Credential, error) {
	var c Credential
	var p api.Person
	err := row.Scan(&c.ID, &c.Seq, &c.Name, (*string)(&c.Role), &c.Operator, &c.AgentPrefix, &c.Capabilities, &c.MaxUses,
		&c.Uses, &c.RequireAAP, utc{&c.CreatedAt}, utc{&c.ExpiresAt}, utc{&c.RevokedAt}, &p.Rule, &p.Issuer, &p.Subject, &p.Email)
	if p.Rule != "" {
		p.Name = c.Name
		c.Person = &p
	}
	return &c, err
}

// AddCredential stores a new credential.
func (tx *Tx) AddCredential(c *Credential, secretHash []byte) {
	p := cmp.Or(c.Person, &api.Person{})
	tx.write(`INSERT INTO credentials (id, seq, secret_hash, name, role, operator, agent_prefix, capabilities, max_uses,
		require_aap, created_at, expires_at, rule, issuer, subject, email)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)`,
		c.ID, c.Seq, secretHash, c.Name, c.Role, c.Operator, c.AgentPrefix, c.Capabilities, c.MaxUses,
		c.RequireAAP, c.CreatedAt, nullable(c.ExpiresAt), p.Rule, p.Issuer, p.Subject, p.Email)
}

// RevokeCredential stores c.RevokedAt.
func (tx *Tx) RevokeCredential(c *Credential) {
	tx.Head.CredentialsVersion++
	tx.write(`UPDATE credentials SET revoked_at = $2 WHERE id = $1`, c.ID, c.RevokedAt)
}

// Credential reads one credential, or returns ErrNotFound.
func (tx *Tx) Credential(id string) (*Credential, error) {
	return readOne(tx, scanCredential, selectCredentialsByID, []string{id})
}

// UnrevokedCredentials returns those with the role, or with any if it is empty.
func (tx *Tx) UnrevokedCredentials(role api.Role) ([]*Credential, error) {
	return read(tx, scanCredential, selectCredentials+`WHERE revoked_at IS NULL AND $1 IN ('', role)`, role)
}

// Credential reads one credential, or returns ErrNotFound.
func (s *Store) Credential(ctx context.Context, id string) (*Credential, error) {
	return one(ctx, s.staff, scanCredential, selectCredentialsByID, []string{id})
}

// CredentialByHash finds the credential with that secret, or returns ErrNotFound.
func (s *Store) CredentialByHash(ctx context.Context, secretHash []byte) (*Credential, error) {
	return one(ctx, s.open, scanCredential, selectCredentials+`WHERE secret_hash = $1`, secretHash)
}

// CredentialByHash is Store.CredentialByHash under the lock.
func (tx *Tx) CredentialByHash(secretHash []byte) (*Credential, error) {
	return readOne(tx, scanCredential, selectCredentials+`WHERE secret_hash = $1`, secretHash)
}

// CredentialsCalled returns the credentials that have name as their id or their name, oldest first.
func (s *Store) CredentialsCalled(ctx context.Context, name string) ([]*Credential, error) {
	return planned(ctx, s, scanCredential, selectCredentials+`WHERE id = $1 OR name = $1 ORDER BY seq`, name)
}

// Credentials is CredentialsAt the present time.
func (s *Store) Credentials(ctx context.Context, afterSeq int64, limit int) ([]*Credential, error) {
	return s.CredentialsAt(ctx, time.Now(), afterSeq, limit)
}

// CredentialsAt lists credentials in the order of their creation, without the logins that have ended by now.
func (s *Store) CredentialsAt(ctx context.Context, now time.Time, afterSeq int64, limit int) ([]*Credential, error) {
	return all(ctx, s.staff, scanCredential, selectCredentials+`WHERE seq > $1 AND (rule = '' OR revoked_at IS NULL)
		AND (rule = '' OR expires_at > $3) ORDER BY seq LIMIT $2`, afterSeq, limit, now)
}

// CredentialFilter selects credentials. Its zero value selects those that work now, other than logins.
type CredentialFilter struct {
	Search string // a part of the id, the name or the e-mail address
	Logins bool   // logins, in place of the others
	Ended  bool   // the revoked and the expired, in place of those that work
}

// FindCredentials returns matching credentials, newest first, from those before a Seq unless that is negative.
func (s *Store) FindCredentials(ctx context.Context, f CredentialFilter, now time.Time, beforeSeq int64, limit int) ([]*Credential, error) {
	q := search{args: []any{limit}}
	q.where(true, "(rule <> '') = ?", f.Logins)
	q.where(!f.Ended, "revoked_at IS NULL AND (expires_at <= ?) IS NOT TRUE", now)
	q.where(f.Ended, "(revoked_at IS NOT NULL OR expires_at <= ?)", now)
	q.where(f.Search != "", "(id ILIKE ? OR name ILIKE ? OR email ILIKE ?)", containing(f.Search))
	q.where(beforeSeq >= 0, "seq < ?", beforeSeq)
	return planned(ctx, s, scanCredential, selectCredentials+q.clause()+`ORDER BY seq DESC LIMIT $1`, q.args...)
}
