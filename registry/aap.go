package registry

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/store"
)

const (
	attestationLife = 5 * time.Minute
	// A challenge is kept past its expiry, so that a late prover hears that it was late.
	challengeMemory = 5 * time.Minute
)

var errAttestation = refuse(Forbidden, "invalid_attestation",
	"aap_attestation is unknown, used, or older than five minutes: pass another challenge, with `registryctl aap prove`")

// The hashes keep a handle out of the database, and a stranger's text to one size.
func challengeTicket(nonce string) string    { return "aap-challenge:" + jose.Digest([]byte(nonce)) }
func attestationTicket(handle string) string { return "aap-attestation:" + jose.Digest([]byte(handle)) }

// Challenge makes an AAP challenge, which any replica can judge.
func (r *Registry) Challenge(ctx context.Context) (aap.Challenge, error) {
	c := aap.NewChallenge(r.clock.Now())
	return c, r.putAAP(ctx, challengeTicket(c.Nonce), c, time.UnixMilli(c.ExpiresAt).Add(challengeMemory))
}

func (r *Registry) putAAP(ctx context.Context, ticket string, value any, expires time.Time) error {
	if err := r.available(); err != nil {
		return err
	}
	data, err := strictjson.Marshal(value)
	if err != nil {
		return err
	}
	return r.store.PutTicket(ctx, ticket, data, expires)
}

// Attest judges a proof, and uses up its challenge whatever the result. An error means that no result was reached.
func (r *Registry) Attest(ctx context.Context, proof aap.Proof) (aap.Result, error) {
	now := r.clock.Now() // the prover does not pay for the database's time
	if err := r.available(); err != nil {
		return aap.Result{}, err
	}
	var challenge *aap.Challenge
	data, err := r.store.TakeTicket(ctx, challengeTicket(proof.Nonce), now)
	if err == nil {
		err = strictjson.Unmarshal(data, &challenge)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return aap.Result{}, err
	}
	result := aap.Verify(challenge, proof, now)
	if !result.Verified {
		return result, nil
	}
	result.Attestation = "aap_" + rand.Text()
	passed := aip.Attestation{Type: "aap", PublicID: result.PublicID, VerifiedAt: now.UTC().Truncate(time.Second)}
	return result, r.putAAP(ctx, attestationTicket(result.Attestation), passed, now.Add(attestationLife))
}

// readAttestation puts what a handle stands for into the AID, and does not spend it. A handle
// that is gone is no refusal yet: this may be a repeat of the registration that spent it.
func (r *Registry) readAttestation(ctx context.Context, reg *registration) error {
	if err := r.available(); err != nil {
		return err
	}
	data, err := r.store.Ticket(ctx, reg.attestation, r.clock.Now())
	if errors.Is(err, store.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	reg.aid.Attestations = make([]aip.Attestation, 1)
	return strictjson.Unmarshal(data, &reg.aid.Attestations[0])
}

// spendAttestation must be a registration's last check, so that a refused one spends nothing.
func (reg *registration) spendAttestation(tx *store.Tx) error {
	if reg.aid.Attestations == nil {
		return errAttestation
	}
	_, err := tx.TakeTicket(reg.attestation)
	if errors.Is(err, store.ErrNotFound) {
		return errAttestation
	}
	return err
}
