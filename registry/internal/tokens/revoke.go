package tokens

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

const (
	// RevokeTokenRoute is the path at which agents revoke their own tokens.
	RevokeTokenRoute = "/v1/token/revoke"

	// Agents give no reason of their own, since it would be public.
	reasonByAgent = "revoked_by_agent"

	// maxOwnRevocations bounds what one agent can put on the list that every verifier holds.
	// Each counts while it is listed, and for countedFor at least, which bounds the journal's growth too.
	maxOwnRevocations = 60
	countedFor        = time.Hour
)

// TokenRevocation holds the fields of an agent's request to revoke a token. ClientID is optional.
type TokenRevocation struct {
	Assertion, ClientID, Token string
}

// RevokeToken revokes a token for the agent that holds it (RFC 7009). Repeating it, with a new assertion, is harmless.
// A refusal's Code is as IssueToken's, or too_many_revocations.
func (s *Service) RevokeToken(ctx context.Context, actor journal.Actor, req TokenRevocation) error {
	a, spend, err := s.tokenClient(ctx, TokenRequest{Assertion: req.Assertion, ClientID: req.ClientID}, RevokeTokenRoute)
	if err != nil {
		return err
	}
	if fresh, err := s.Spend(ctx, *spend); err != nil || !fresh {
		return cmp.Or(err, error(refusal.ErrReplayed))
	}
	token, err := s.signedToken(ctx, req.Token)
	if _, refused := errors.AsType[*aip.Error](err); refused {
		return nil // section 2.2: what can never pass counts as revoked
	}
	if err != nil {
		return err
	}
	if token.AgentID != a.ID {
		return refusal.New(refusal.Invalid, "invalid_grant", "the token was issued to another agent, and is NOT revoked: ask that agent, or an admin")
	}
	actor = journal.Proved(actor, "agent:"+a.ID)
	id := aip.EntryID{List: aip.RevokedTokens, ID: token.Nonce}
	// Not the urgent queue: no agent may crowd out an admin's revocation.
	_, err = s.List.Record(ctx, journal.Normal, actor, api.RevokeToken, func(tx *store.Tx) (aip.EntryID, error) {
		if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
			return id, err // a repeat is not counted
		}
		neededUntil := revocations.Cover(tx, token.ExpiresAt) // nothing that it was exchanged for outlives it
		if err := countRevocation(tx, token, neededUntil); err != nil {
			return id, err
		}
		return id, revocations.AddOnce(tx, actor.Event(journal.EventTokenRevoked, id.ID, reasonByAgent), id, neededUntil)
	})
	return err
}

// signedToken checks the signature alone. A token that fails today may pass later:
// an agent earlier in its chain may be reinstated, or a clock that is ahead put right.
func (s *Service) signedToken(ctx context.Context, compact string) (token *aip.Token, err error) {
	err = s.List.WithTrust(ctx, func(trust aip.Trust) (err error) {
		trust.Revocations = new(aip.Revocations)
		token, err = trust.InspectToken(strings.TrimSpace(compact), time.Time{})
		return err
	})
	return token, err
}

// countRevocation keeps an agent within maxOwnRevocations. The count is a group of nonces, which are swept as they expire.
func countRevocation(tx *store.Tx, token *aip.Token, listedUntil time.Time) error {
	group := "revoked:" + token.AgentID + "/"
	counted, err := tx.CountNonces(group)
	if err != nil {
		return err
	}
	if counted >= maxOwnRevocations {
		return refusal.New(refusal.Conflict, "too_many_revocations",
			"the agent has revoked %d tokens lately, and this one is NOT revoked: let it expire, or have an admin revoke it or its session", counted)
	}
	_, err = tx.Spend(store.Spend{Nonce: aip.Nonce{ID: group + token.Nonce, Expires: clock.Later(listedUntil, tx.Now.Add(countedFor))}})
	return err
}
