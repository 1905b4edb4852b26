// Package agents owns an agent's life: its registration or joining, its keys, its AIDs, and its suspension or revocation.
// Every rule about whether an agent may be given something is here.
package agents

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/internal/recent"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/attestation"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/registry/internal/trust"
	"github.com/agentroot/agentroot/store"
)

// Service registers and changes agents.
type Service struct {
	*journal.Journal
	Signing     *signing.Service
	Access      *access.Service
	Attestation *attestation.Service
	List        *revocations.List
	Trust       *trust.Service

	PublicURL       string
	AIDTTL          time.Duration
	RequireKeyProof bool

	checked recent.Map[Claims] // by hashRow
}

func agentNotFound(id string) error {
	return refusal.New(refusal.NotFound, "agent_not_found", "no agent has the id %.300q: check it with `registryctl agents list`", id)
}

// Read reads an agent from the database, and brings the mirror up to the same moment.
func (s *Service) Read(ctx context.Context, id string) (*store.Agent, error) {
	if !aip.ValidAgentID(id) {
		return nil, agentNotFound(id)
	}
	if err := s.Available(); err != nil {
		return nil, err
	}
	a, head, err := s.Store.Agent(ctx, id)
	if err != nil {
		return nil, refusal.IfMissing(err, agentNotFound(id))
	}
	return a, s.CatchUp(ctx, head)
}

func lockAgent(tx *store.Tx, id string) (*store.Agent, error) {
	if !aip.ValidAgentID(id) {
		return nil, agentNotFound(id)
	}
	a, err := tx.Agent(id)
	if err != nil {
		return nil, refusal.IfMissing(err, agentNotFound(id))
	}
	return a, nil
}

func statusOf(a *store.Agent, now time.Time) api.AgentStatus {
	if a.Status == api.AgentActive && !now.Before(a.ExpiresAt) {
		return api.AgentExpired
	}
	return a.Status
}

// MayIssue is the one status check of every path that issues. Only an operator's paths, and a join, allow more than active.
func MayIssue(a *store.Agent, now time.Time, also ...api.AgentStatus) error {
	status := statusOf(a, now)
	if a.Unvouched && status != api.AgentRevoked {
		return refusal.New(refusal.Conflict, "agent_unvouched", "a restore could not tell whether the agent %s, or its key, was revoked after the backup: "+
			"an admin must find out, and then revoke or reinstate it", a.ID)
	}
	if status == api.AgentActive || (status != api.AgentRevoked && slices.Contains(also, status)) {
		return nil
	}
	remedy := map[api.AgentStatus]string{
		api.AgentRevoked:   "that is final, so register under a new id with a new key",
		api.AgentSuspended: "an admin must reinstate it",
		api.AgentExpired:   "an admin must renew it",
	}
	if a.Rule() != "" {
		remedy[api.AgentRevoked] = "that is final for this instance and its key"
		remedy[api.AgentExpired] = "join again, with a fresh identity token"
	}
	return refusal.New(refusal.Conflict, "agent_"+string(status), "the agent %s is %s: %s", a.ID, status, remedy[status])
}

// MayAct is MayIssue for an agent that asks for itself.
func (s *Service) MayAct(a *store.Agent, also ...api.AgentStatus) error {
	if refused, ok := errors.AsType[*refusal.Error](MayIssue(a, s.Clock.Now(), also...)); ok {
		refused.Kind = refusal.Forbidden
		return refused
	}
	return nil
}

// setAID signs aid, and puts it in a's row.
func setAID(a *store.Agent, aid *aip.AID, keys *keyring.Ring, root aip.Signer) (err error) {
	a.AID, err = aid.Sign(root)
	a.SigningKey = keys.Active(aip.PurposeRoot).Serial
	a.Damaged = false
	a.Operator = aid.Operator
	a.Revision = max(a.Revision, aid.Revision)
	a.ExpiresAt = aid.ExpiresAt
	a.NeededUntil = clock.Later(a.NeededUntil, aid.ExpiresAt)
	return err
}

func hashAID(document []byte) string {
	sum := sha256.Sum256(document)
	return hex.EncodeToString(sum[:])
}

// recordAID journals a's new AID. The caller stores the row.
func recordAID(tx *store.Tx, a *store.Agent, event api.Event) {
	event.AIDHash = hashAID(a.AID)
	a.LogIndex = tx.Append(event)
	tx.Head.AIDHorizon = clock.Later(tx.Head.AIDHorizon, a.ExpiresAt)
}

// ReadSigned is Read, with the AID first moved off a revoked key if it can be.
func (s *Service) ReadSigned(ctx context.Context, id string) (a *store.Agent, err error) {
	err = s.RetryStale(ctx, func() error {
		if a, err = s.Read(ctx, id); err != nil {
			return err
		}
		if tooLong, err := s.resignDead(ctx, a); tooLong || err != nil {
			return err
		}
		if s.awaitsSignature(a) {
			return refusal.ErrStale
		}
		return nil
	})
	return a, err
}
