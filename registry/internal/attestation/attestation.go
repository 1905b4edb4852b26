// Package attestation owns AAP's challenges, and the handles with which a pass gets into a registration.
package attestation

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Service makes and judges challenges.
type Service struct{ *journal.Journal }

const (
	attestationLife = 5 * time.Minute
	// A challenge is kept past its expiry, so that a late prover hears that it was late.
	challengeMemory = 5 * time.Minute
)

// ErrSpent refuses a handle.
var ErrSpent = refusal.New(refusal.Forbidden, "invalid_attestation",
	"aap_attestation is unknown, used, or older than five minutes: pass another challenge, with `registryctl aap prove`")

// The hashes keep a handle out of the database, and a stranger's text to one size.
func challengeTicket(nonce string) string { return "aap-challenge:" + jose.Digest([]byte(nonce)) }

// Ticket returns the ticket under which a handle is kept.
func Ticket(handle string) string { return "aap-attestation:" + jose.Digest([]byte(handle)) }

// Challenge makes an AAP challenge, which any replica can judge.
func (s *Service) Challenge(ctx context.Context) (aap.Challenge, error) {
	c := aap.NewChallenge(s.Clock.Now())
	return c, s.putAAP(ctx, challengeTicket(c.Nonce), c, time.UnixMilli(c.ExpiresAt).Add(challengeMemory))
}

func (s *Service) putAAP(ctx context.Context, ticket string, value any, expires time.Time) error {
	if err := s.Available(); err != nil {
		return err
	}
	data, err := strictjson.Marshal(value)
	if err != nil {
		return err
	}
	return s.Store.PutTicket(ctx, ticket, data, expires)
}

// Attest judges a proof, and uses up its challenge whatever the result. An error means that no result was reached.
func (s *Service) Attest(ctx context.Context, proof aap.Proof) (aap.Result, error) {
	now := s.Clock.Now() // the prover does not pay for the database's time
	if err := s.Available(); err != nil {
		return aap.Result{}, err
	}
	var challenge *aap.Challenge
	data, err := s.Store.TakeTicket(ctx, challengeTicket(proof.Nonce), now)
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
	return result, s.putAAP(ctx, Ticket(result.Attestation), passed, now.Add(attestationLife))
}

// Read returns what a handle stands for, and does not spend it. For a handle that is gone it returns nil and
// no refusal: this may be a repeat of the registration that spent it.
func (s *Service) Read(ctx context.Context, ticket string) ([]aip.Attestation, error) {
	if err := s.Available(); err != nil {
		return nil, err
	}
	data, err := s.Store.Ticket(ctx, ticket, s.Clock.Now())
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	passed := make([]aip.Attestation, 1)
	return passed, strictjson.Unmarshal(data, &passed[0])
}
