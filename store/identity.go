package store

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// Identity is what a registry records at its first start.
type Identity struct {
	Issuer            string
	MasterFingerprint string
	SessionSecret     []byte
	LogOrigin         string
}

const selectIdentity = `SELECT issuer, master_fingerprint, session_secret, log_origin FROM identity`

// Identity returns ErrNotFound before the first start.
func (s *Store) Identity(ctx context.Context) (Identity, error) {
	return one(ctx, s.core, pgx.RowToStructByPos[Identity], selectIdentity)
}

// Identity returns ErrNotFound before the first start.
func (tx *Tx) Identity() (Identity, error) {
	return readOne(tx, pgx.RowToStructByPos[Identity], selectIdentity)
}

// SaveIdentity records id. The issuer and the secret keep their first values.
func (tx *Tx) SaveIdentity(id Identity) {
	tx.write(`INSERT INTO identity (issuer, master_fingerprint, session_secret, log_origin) VALUES ($1, $2, $3, $4)
		ON CONFLICT (one) DO UPDATE SET master_fingerprint = $2, log_origin = $4`,
		id.Issuer, id.MasterFingerprint, id.SessionSecret, id.LogOrigin)
}

// FitToServe is false for a database that was loaded from a backup, and not yet restored.
func (s *Store) FitToServe(ctx context.Context) (bool, error) {
	return one(ctx, s.core, pgx.RowTo[bool], `SELECT EXISTS (SELECT FROM fit_to_serve)`)
}

// MarkFitToServe ends a restore.
func (tx *Tx) MarkFitToServe() {
	tx.write(`INSERT INTO fit_to_serve DEFAULT VALUES ON CONFLICT DO NOTHING`)
}
