package delegations

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

const (
	// RevokeOwnRoute is the path at which users revoke what is theirs.
	RevokeOwnRoute = "/v1/delegations/revoke"

	// Users give no reason of their own, since it would be public.
	reasonByUser = "revoked_by_user"
	// maxOwnEntries bounds what one user can put on the list that every verifier holds.
	maxOwnEntries = 256
)

var errUnknownUser = refusal.New(refusal.Unauthenticated, "invalid_assertion",
	"the assertion is not signed by the key of an enrolled user with that user_ref: check both")

// RevokeOwn revokes one of a user's delegations, or their key. Repeating it, with a new assertion, is harmless.
func (s *Service) RevokeOwn(ctx context.Context, actor journal.Actor, assertion string, req api.RevokeOwn) (api.Revoked, error) {
	user, nonce, err := s.authenticateUser(ctx, assertion)
	if err != nil {
		return api.Revoked{}, err
	}
	id, expires, err := ownTarget(user, req)
	if err != nil {
		return api.Revoked{}, err
	}
	actor = journal.Proved(actor, "user:"+user.UserRef)
	kind := api.RevokeDelegation
	if req.All {
		kind = api.RevokeUser
	}
	// Not the urgent queue: no user may crowd out an admin's revocation.
	return s.List.Record(ctx, journal.Normal, actor, kind, func(tx *store.Tx) (aip.EntryID, error) {
		if fresh, err := tx.Spend(store.Spend{Nonce: nonce}); err != nil || !fresh {
			return id, cmp.Or(err, error(refusal.ErrReplayed))
		}
		if req.All {
			return id, revocations.AddOnce(tx, actor.Event(journal.EventUserRevoked, id.ID, reasonByUser), id, time.Time{})
		}
		known, err := tx.Revocation(id)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return id, err
		}
		// A repeat passes the limits, unless it would bring an entry back for a delegation that lasts longer.
		repeat := err == nil && (known.Listed || (!expires.IsZero() && expires.Before(tx.Now)))
		switch n, err := tx.ListedDelegations(user.UserRef); {
		case err != nil:
			return id, err
		case repeat:
		case !user.RevokedAt.IsZero():
			return id, refusal.New(refusal.Forbidden, "user_revoked", "this key was revoked at %s, and all of its delegations with it", clock.Stamp(user.RevokedAt))
		case n >= maxOwnEntries:
			return id, refusal.New(refusal.Conflict, "too_many_revocations",
				"%d of your delegations are on the revocation list, and this one is NOT revoked: have an admin revoke it, or revoke all, which ends your key", n)
		}
		return id, ListEntry(tx, actor, id, reasonByUser, expires)
	})
}

// authenticateUser takes the key's thumbprint as well as the user_ref, so that the key is all that a user must keep.
func (s *Service) authenticateUser(ctx context.Context, compact string) (*store.User, aip.Nonce, error) {
	assertion, err := aip.ParseAssertion(compact)
	if err != nil {
		return nil, aip.Nonce{}, refusal.BadAssertion(err)
	}
	user, err := s.Access.FindUser(ctx, assertion.Subject(), "")
	if err != nil || user == nil {
		return nil, aip.Nonce{}, cmp.Or(err, error(errUnknownUser))
	}
	nonce, err := assertion.Verify(user.Key, s.Clock.Now(), s.PublicURL+RevokeOwnRoute)
	if errors.Is(err, aip.SignatureInvalid) {
		return nil, nonce, errUnknownUser
	} else if err != nil {
		return nil, nonce, refusal.BadAssertion(err)
	}
	return user, nonce, nil
}

// ownTarget returns the entry that req asks for, and when what it covers expires, if that is known.
func ownTarget(user *store.User, req api.RevokeOwn) (id aip.EntryID, expires time.Time, err error) {
	id = aip.EntryID{List: aip.RevokedDelegations, UserRef: user.UserRef}
	switch byID, whole := req.DelegationID != "", !input.Absent(req.Delegation); {
	case req.All && !byID && !whole:
		return aip.EntryID{List: aip.RevokedUsers, ID: user.UserRef}, expires, nil
	case req.All || byID == whole:
		return id, expires, refusal.Invalidf("give one of delegation_id, delegation and all")
	case byID:
		id.ID, err = Target("delegation_id", req.DelegationID)
		return id, expires, err
	}
	document := input.DocumentIn(req.Delegation)
	grant, err := aaip.Parse(document)
	if err != nil {
		return id, expires, err
	}
	if grant.IssuerKey.Thumbprint() != user.Thumbprint {
		return id, expires, &aaip.Error{Code: aaip.IdentityVerificationFailed, Details: aaip.Details{DelegationID: grant.ID},
			Message: "the delegation was issued with another key: only that key, or an admin, can revoke it"}
	}
	// A damaged copy still revokes, but its expiry is not believed.
	if _, err := aaip.Verify(document, clock.Later(grant.NotBefore, grant.IssuedAt)); err == nil {
		expires = grant.ExpiresAt
	}
	id.ID = aaip.ListedID(grant.ID)
	return id, expires, nil
}

// Target refuses what can be no delegation's id: to revoke that would leave the real one trusted.
func Target(field, id string) (string, error) {
	if !strings.HasPrefix(id, "del_") && !strings.HasPrefix(id, "sha256_") {
		return "", refusal.Invalidf("%s must be a delegation's id, which starts with del_", field)
	}
	return aaip.ListedID(id), input.Word(field, id, 256)
}

// ListEntry lists a delegation until it and its tokens have expired, or for good if expires is zero.
// Its issuer chose the id, and may have given it to several: so a repeat can make the entry stay longer.
func ListEntry(tx *store.Tx, actor journal.Actor, id aip.EntryID, reason string, expires time.Time) error {
	entry := journal.NewEntry(tx, id, reason, time.Time{})
	switch known, err := tx.Revocation(id); {
	case errors.Is(err, store.ErrNotFound):
	case err != nil:
		return err
	case known.NeededUntil.IsZero(), !expires.IsZero() && !known.NeededUntil.Before(expires.Add(revocations.Margin)):
		return nil
	default:
		entry.Revocation = known.Revocation
	}
	if !expires.IsZero() {
		tokens, err := revocations.CoverTokens(tx)
		if err != nil {
			return err
		}
		entry.NeededUntil = clock.Later(expires.Add(revocations.Margin), tokens)
	}
	tx.SaveRevocations(entry)
	// The id stays among the event's private details.
	tx.Append(actor.Event(journal.EventDelegationRevoked, cmp.Or(id.UserRef, "*"), id.ID+" "+reason))
	return nil
}
