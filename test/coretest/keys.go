package coretest

import (
	"slices"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// WithToken gives a replica a PKCS#11 token, with signer as --signer.
func WithToken(t testing.TB, config hsm.TokenConfig, signer string) func(*Options) {
	return func(o *Options) {
		token, err := hsm.OpenToken(config)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = token.Close() })
		o.Token = token
		o.Signer = signer
	}
}

func (r *Replica) onlyKey(match func(api.Key) bool) api.Key {
	r.T.Helper()
	keys, err := r.Keys(r.T.Context())
	r.OK(err)
	keys = slices.DeleteFunc(keys, func(k api.Key) bool { return !match(k) })
	if len(keys) != 1 {
		r.T.Fatalf("%d signing keys match, want one: %+v", len(keys), keys)
	}
	return keys[0]
}

// SigningKey returns the key with that kid.
func (r *Replica) SigningKey(kid string) api.Key {
	r.T.Helper()
	return r.onlyKey(func(k api.Key) bool { return k.Kid == kid })
}

// KeyThatIs returns the signing key of that status and purpose, of which there must be just one.
func (r *Replica) KeyThatIs(status aip.KeyStatus, purpose aip.Purpose) api.Key {
	r.T.Helper()
	return r.onlyKey(func(k api.Key) bool { return k.Status == status && k.Purpose == purpose })
}

// Active returns the key that signs for a purpose.
func (r *Replica) Active(purpose aip.Purpose) api.Key {
	r.T.Helper()
	return r.KeyThatIs(aip.StatusActive, purpose)
}

// Spare returns the key that signs next.
func (r *Replica) Spare(purpose aip.Purpose) api.Key {
	r.T.Helper()
	return r.KeyThatIs(aip.StatusPending, purpose)
}

// PrepareSpare has the admin replace a spare.
func (r *Replica) PrepareSpare(req api.PrepareKey) error {
	return Err(r.PrepareKey(r.T.Context(), r.Admin, req))
}

// ForceRotation has the admin activate a spare, eligible or not.
func (r *Replica) ForceRotation(purpose aip.Purpose) error {
	return Err(r.RotateKey(r.T.Context(), r.Admin, api.RotateKey{Purpose: purpose, Force: true}))
}

// Compromise has the admin revoke a signing key.
func (r *Replica) Compromise(kid string) error {
	return Err(r.RevokeKey(r.T.Context(), r.Admin, api.RevokeKey{Kid: kid, Reason: "key_compromise"}))
}

// Publishes reports whether the JWKS has a key.
func (r *Replica) Publishes(kid string) bool {
	r.T.Helper()
	_, ok := r.Trust().Keys[kid]
	return ok
}

// VerifiedAID looks up an agent's AID, which must verify under the JWKS.
func (r *Replica) VerifiedAID(id string) *aip.AID {
	r.T.Helper()
	document, err := r.AID(r.T.Context(), id)
	r.OK(err)
	aid, err := r.Trust().VerifyAID(document, r.Now())
	r.OK(err)
	return aid
}

// AIDsOn counts the stored AIDs that a key signed.
func (db *DB) AIDsOn(kid string) int {
	db.t.Helper()
	return db.Count(`agents WHERE signing_key = (SELECT id FROM signing_keys WHERE kid = $1)`, kid)
}

// LiveHandles returns the ids of the keys that belong on the token, sorted.
func (db *DB) LiveHandles() []string {
	db.t.Helper()
	return db.Column(`SELECT handle FROM signing_keys WHERE signer = 'pkcs11' AND status NOT IN ('retired', 'revoked')
		ORDER BY handle COLLATE "C"`)
}

// HoldResigning keeps the background work from signing AIDs again, as a replica busy elsewhere would.
func (db *DB) HoldResigning() (release func()) {
	db.t.Helper()
	db.SQL(`INSERT INTO tickets VALUES ('lease:resign', '', '2999-01-01')`)
	return func() { db.SQL(`DELETE FROM tickets WHERE id = 'lease:resign'`) }
}
