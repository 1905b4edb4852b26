package store

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// User is a person's enrolled key, or a person whom an issuer vouches for, who has none.
type User struct {
	api.User
	Key aip.PublicKey
	Seq int64 // of the event that enrolled it
}

const (
	selectUsers = `SELECT u.user_ref, seq, user_id, public_key, enrolled_at, r.revoked_at, issuer, subject FROM users u
		LEFT JOIN revocations r ON r.id = u.user_ref AND r.list = '` + string(aip.RevokedUsers) + `' `
	selectUser = selectUsers + `WHERE (u.user_ref = $1 OR thumbprint = $1 OR u.id = $2) AND issuer = ''
		ORDER BY $1 IN (u.user_ref, thumbprint) DESC, seq DESC LIMIT 1`
)

func scanUser(row pgx.CollectableRow) (_ *User, err error) {
	var u User
	var der []byte
	if err := row.Scan(&u.UserRef, &u.Seq, &u.ID, &der, utc{&u.EnrolledAt}, utc{&u.RevokedAt}, &u.Issuer, &u.Subject); err != nil {
		return nil, err
	}
	if u.Issuer != "" {
		return &u, nil
	}
	u.Key, err = jose.ParseDER(der)
	u.PublicKey, u.Thumbprint = u.Key.JWK(), u.Key.Thumbprint()
	return &u, err
}

// AddUser stores a new user.
func (tx *Tx) AddUser(u *User) {
	tx.write(`INSERT INTO users (user_ref, seq, id, user_id, thumbprint, public_key, enrolled_at) VALUES ($1, $2, $3, $4, $5, $6, $7)`,
		u.UserRef, u.Seq, strings.ToLower(u.ID), u.ID, u.Thumbprint, u.Key.DER(), u.EnrolledAt)
}

// SavePerson stores a user who has an issuer, or else their new id.
func (tx *Tx) SavePerson(u *User) {
	tx.write(`INSERT INTO users (user_ref, seq, id, user_id, issuer, subject, enrolled_at) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (user_ref) DO UPDATE SET id = excluded.id, user_id = excluded.user_id`,
		u.UserRef, u.Seq, strings.ToLower(u.ID), u.ID, u.Issuer, u.Subject, u.EnrolledAt)
}

// Person returns the user who has an issuer and that user_ref, or ErrNotFound.
func (s *Store) Person(ctx context.Context, userRef string) (*User, error) {
	return one(ctx, s.open, scanUser, selectUsers+`WHERE u.user_ref = $1 AND issuer <> ''`, userRef)
}

// People returns the users who have an issuer, and name as their user_ref or their id.
func (tx *Tx) People(name string) ([]*User, error) {
	return read(tx, scanUser, selectUsers+`WHERE (u.user_ref = $1 OR u.id = $2) AND issuer <> '' ORDER BY seq`, name, strings.ToLower(name))
}

// User finds, among those who have a key, the user whose user_ref or thumbprint is key, or else the latest with that id, or returns ErrNotFound.
func (s *Store) User(ctx context.Context, key, id string) (*User, error) {
	return one(ctx, s.open, scanUser, selectUser, key, strings.ToLower(id))
}

// User is Store.User under the lock.
func (tx *Tx) User(key, id string) (*User, error) {
	return readOne(tx, scanUser, selectUser, key, strings.ToLower(id))
}

// Users lists users in the order of their enrolment.
func (s *Store) Users(ctx context.Context, afterSeq int64, limit int) ([]*User, error) {
	return all(ctx, s.staff, scanUser, selectUsers+`WHERE seq > $1 ORDER BY seq LIMIT $2`, afterSeq, limit)
}

// FindUsers returns the users with text in their id, or as their user_ref. They are newest first, from those before a Seq unless that is negative.
func (s *Store) FindUsers(ctx context.Context, text string, beforeSeq int64, limit int) ([]*User, error) {
	q := search{args: []any{limit}}
	if text != "" {
		q.where(true, "(u.user_ref = ? OR u.id LIKE "+q.param(containing(strings.ToLower(text)))+")", text)
	}
	q.where(beforeSeq >= 0, "seq < ?", beforeSeq)
	return planned(ctx, s, scanUser, selectUsers+q.clause()+`ORDER BY seq DESC LIMIT $1`, q.args...)
}

// UserByRef returns a user of either kind, or ErrNotFound.
func (s *Store) UserByRef(ctx context.Context, userRef string) (*User, error) {
	return one(ctx, s.staff, scanUser, selectUsers+`WHERE u.user_ref = $1`, userRef)
}

// ListedDelegations counts the user's delegations that are on the revocation list.
func (tx *Tx) ListedDelegations(userRef string) (int, error) {
	return readOne(tx, pgx.RowTo[int], `SELECT count(*) FROM revocations WHERE listed AND user_ref <> '' AND user_ref = $1`, userRef)
}
