// Package delegations owns AAIP's delegations: whether one holds, what a token takes from it, and its revocation.
package delegations

import (
	"context"
	"errors"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// Service judges and revokes delegations.
type Service struct {
	*journal.Journal
	Access    *access.Service
	List      *revocations.List
	PublicURL string
}

// maxConstraints keeps a token, and the header that hands its constraints on, within what proxies carry.
const maxConstraints = 4 << 10

// VerifyDelegation judges a delegation. A refusal of it is an *aaip.Error.
func (s *Service) VerifyDelegation(ctx context.Context, req api.VerifyDelegation) (verified api.VerifiedDelegation, err error) {
	if input.Absent(req.Delegation) {
		return verified, &aaip.Error{Code: aaip.MissingRequiredField, Details: aaip.Details{Field: "delegation"},
			Message: `"delegation" is missing: give the whole signed document in it`}
	}
	now := s.Clock.Now()
	d, user, err := s.openDelegation(ctx, input.DocumentIn(req.Delegation), now)
	if err != nil {
		return verified, err
	}
	if verified, err = req.Authorize(d, now); err == nil && user != nil {
		// The enrolled spelling: to the caller, the document's may be another person's.
		verified.IssuerEnrolled = true
		verified.UserRef = user.UserRef
		verified.Issuer.ID = user.ID
	}
	return verified, err
}

// openDelegation checks a document, its issuer and revocation. The user is nil if neither the issuer's id nor
// the key was ever enrolled. It asks the database, so no replica passes a delegation after its revocation.
func (s *Service) openDelegation(ctx context.Context, document []byte, now time.Time) (*aaip.Delegation, *store.User, error) {
	d, err := aaip.Verify(document, now)
	if err != nil {
		return nil, nil, err
	}
	user, err := s.Access.FindUser(ctx, d.IssuerKey.Thumbprint(), d.Issuer.ID)
	if err != nil {
		return nil, nil, err
	}
	if user != nil {
		var enrolled aip.PublicKey
		if access.SameUser(user.ID, d.Issuer.ID) {
			enrolled = user.Key
		}
		if err := d.CheckIssuer(enrolled); err != nil {
			return nil, nil, err
		}
	}
	ref := s.Access.UserRef(d.IssuerKey)
	remembered, err := s.Store.Remembered(ctx, aaip.ListedID(d.ID), ref)
	if err != nil {
		return nil, nil, err
	}
	return d, user, d.CheckRevocation(remembered, ref)
}

// Delegate binds a token to the issuer of a delegation, and returns the scopes that both they and capabilities grant.
func (s *Service) Delegate(ctx context.Context, token *aip.Token, document string, capabilities []string) ([]string, error) {
	now := s.Clock.Now()
	d, user, err := s.openDelegation(ctx, []byte(document), now)
	if err == nil {
		err = mayYieldToken(d, user, token.AgentID, now)
	}
	if refused, ok := errors.AsType[*aaip.Error](err); ok {
		return nil, refusal.New(refusal.Invalid, "invalid_grant", "%v", refused)
	} else if err != nil {
		return nil, err
	}
	if d.Constraints != nil {
		if token.Constraints, err = strictjson.Marshal(d.Constraints); err != nil {
			return nil, err
		}
	}
	token.ExpiresAt = clock.Earlier(token.ExpiresAt, d.End().Truncate(time.Second))
	token.User = &aip.UserBinding{UserID: user.ID, UserRef: user.UserRef, AuthMethod: "aaip",
		AuthTime: d.IssuedAt.Truncate(time.Second), DelegationID: aaip.ListedID(d.ID)}
	granted := d.ScopeWithin(capabilities)
	switch {
	case !token.ExpiresAt.After(now):
		return nil, refusal.New(refusal.Invalid, "invalid_grant", "%s: the delegation ends within a second: ask its issuer for a new one", aaip.DelegationExpired)
	case len(token.Constraints) > maxConstraints:
		return nil, refusal.New(refusal.Invalid, "invalid_grant", "the delegation's constraints are larger than 4 KiB, too large for a token: ask its issuer for shorter ones")
	case len(granted) == 0:
		return nil, refusal.New(refusal.Invalid, "invalid_scope", "%s: the delegation grants none of the agent's capabilities", aaip.ScopeInsufficient)
	}
	return granted, nil
}

func mayYieldToken(d *aaip.Delegation, user *store.User, agentID string, now time.Time) error {
	if user == nil {
		return d.CheckIssuer(aip.PublicKey{})
	}
	if err := d.CheckSubject(agentID); err != nil {
		return err
	}
	return d.Authorize("", nil, now)
}
