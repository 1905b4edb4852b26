package store

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
)

// SigningKey is one of the registry's keys. A time that has not come is zero.
type SigningKey struct {
	hsm.Key
	Serial  int32
	Purpose aip.Purpose
	Status  aip.KeyStatus
	Signer  string
	Flag    aip.Algorithm // the algorithm flag as it stood when the key was made
	Chosen  bool          // an operator prepared, imported or adopted it

	CreatedAt, EligibleAt, ActivatedAt, DeprecatedAt, RetiredAt, RevokedAt time.Time

	NeededUntil time.Time // from deprecation: when the last thing that it signed expires
	Retiring    bool
	Reason      string
	Handover    string // the signed note in which a log key named its successor

	CA *svid.CA // of an x509 key
}

// Kid returns the key's id.
func (k SigningKey) Kid() string { return k.Public.Thumbprint() }

const selectKeys = `SELECT id, purpose, status, public_key, signer, handle, sealed, created_at, eligible_at, activated_at,
	deprecated_at, retired_at, revoked_at, needed_until, retiring, reason, flag, handover, chosen, certificate FROM signing_keys ORDER BY id`

func scanKey(row pgx.CollectableRow) (k SigningKey, err error) {
	var der, certificate []byte
	err = row.Scan(&k.Serial, &k.Purpose, &k.Status, &der, &k.Signer, &k.ID, &k.Sealed, utc{&k.CreatedAt}, utc{&k.EligibleAt},
		utc{&k.ActivatedAt}, utc{&k.DeprecatedAt}, utc{&k.RetiredAt}, utc{&k.RevokedAt}, utc{&k.NeededUntil}, &k.Retiring, &k.Reason,
		&k.Flag, &k.Handover, &k.Chosen, &certificate)
	if err == nil {
		k.Public, err = jose.ParseDER(der)
	}
	if err == nil && certificate != nil {
		k.CA, err = svid.ParseCA(certificate)
	}
	return k, err
}

// AddKey stores a pending key.
func (tx *Tx) AddKey(k SigningKey) {
	tx.Head.KeysVersion++
	var certificate []byte
	if k.CA != nil {
		certificate = k.CA.Certificate.Raw
	}
	tx.write(`INSERT INTO signing_keys (kid, purpose, status, public_key, signer, handle, sealed, created_at, eligible_at, flag, chosen, certificate)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)`,
		k.Kid(), k.Purpose, k.Status, k.Public.DER(), k.Signer, k.ID, k.Sealed, k.CreatedAt, k.EligibleAt, k.Flag, k.Chosen, certificate)
}

// SaveKey stores a key's new state. The database refuses an illegal transition.
func (tx *Tx) SaveKey(k SigningKey) {
	tx.Head.KeysVersion++
	tx.write(`UPDATE signing_keys SET status = $2, sealed = $3, activated_at = $4, deprecated_at = $5, retired_at = $6,
		revoked_at = $7, needed_until = $8, retiring = $9, reason = $10, handover = $11 WHERE kid = $1`,
		k.Kid(), k.Status, k.Sealed, nullable(k.ActivatedAt), nullable(k.DeprecatedAt), nullable(k.RetiredAt),
		nullable(k.RevokedAt), nullable(k.NeededUntil), k.Retiring, k.Reason, k.Handover)
}

// RedateKey is SaveKey that also stores the two times which are otherwise set once.
func (tx *Tx) RedateKey(k SigningKey) {
	tx.SaveKey(k)
	tx.write(`UPDATE signing_keys SET created_at = $2, eligible_at = $3 WHERE kid = $1`, k.Kid(), k.CreatedAt, k.EligibleAt)
}

// SaveCA gives an x509 key another certificate.
func (tx *Tx) SaveCA(ca *svid.CA) {
	tx.Head.KeysVersion++
	tx.write(`UPDATE signing_keys SET certificate = $2 WHERE kid = $1`, ca.Key.Thumbprint(), ca.Certificate.Raw)
}

// NoteDraft records that a key is about to be made on the token.
func (s *Store) NoteDraft(ctx context.Context, handle string) error {
	return exec(ctx, s.core, `INSERT INTO loose_keys (handle, doomed) VALUES ($1, false)`, handle)
}

// AdoptDraft takes a draft into use. It returns ErrNotFound if the draft was given up meanwhile.
func (tx *Tx) AdoptDraft(handle string) error {
	_, err := readOne(tx, pgx.RowTo[string], `DELETE FROM loose_keys WHERE handle = $1 AND NOT doomed RETURNING handle`, handle)
	return err
}

// AbandonDraft dooms a draft, unless it was adopted.
func (s *Store) AbandonDraft(ctx context.Context, handle string) error {
	n, err := affected(ctx, s.core, `UPDATE loose_keys SET doomed = true WHERE handle = $1`, handle)
	if err == nil && n == 0 {
		// Its maker may have been taken for dead, and the note dropped, before the key appeared.
		// This is a statement of its own, so that it sees an adoption which the first waited for.
		err = exec(ctx, s.core, `INSERT INTO loose_keys (handle, doomed) SELECT $1, true
			WHERE NOT EXISTS (SELECT FROM signing_keys WHERE handle = $1) ON CONFLICT DO NOTHING`, handle)
	}
	return err
}

// Doom marks a key on the token for destruction.
func (tx *Tx) Doom(handle string) {
	tx.write(`INSERT INTO loose_keys (handle, doomed) VALUES ($1, true) ON CONFLICT DO NOTHING`, handle)
}

// DoomedKeys dooms the drafts that are older than age, and returns every doomed key.
// Destruction is final, so a key that is alive is never among them, whatever the notes say.
func (s *Store) DoomedKeys(ctx context.Context, age time.Duration) ([]string, error) {
	return all(ctx, s.core, pgx.RowTo[string], `UPDATE loose_keys SET doomed = true
		WHERE (doomed OR noted_at < now() - $1::interval)
		AND handle NOT IN (SELECT handle FROM signing_keys WHERE status NOT IN ('retired', 'revoked')) RETURNING handle`, age)
}

// ForgetKey records that a doomed key is destroyed.
func (s *Store) ForgetKey(ctx context.Context, handle string) error {
	return exec(ctx, s.core, `DELETE FROM loose_keys WHERE handle = $1 AND doomed`, handle)
}
