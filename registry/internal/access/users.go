package access

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// MaxUserID is as for a delegation's issuer.
const MaxUserID = 512

var errUserKeyTaken error = refusal.New(refusal.Conflict, "key_taken", "public_key belongs to another user or to an agent, or was revoked: generate a new key")

// Enrol records that a key is a person's. created is false for a repeat.
func (s *Service) Enrol(ctx context.Context, actor journal.Actor, req api.Enrolment) (user api.User, created bool, err error) {
	if req.ID == "" || req.ID != strings.TrimSpace(req.ID) || strings.ContainsFunc(req.ID, unicode.IsControl) {
		return user, false, refusal.Invalidf("id is required, such as user@example.com, with no control characters and no space at either end")
	}
	if err := input.Text("id", req.ID, MaxUserID); err != nil {
		return user, false, err
	}
	key, err := checkUserKey(req.PublicKey)
	if err != nil {
		return user, false, err
	}
	u := &store.User{Key: key, User: api.User{ID: req.ID, UserRef: s.UserRef(key), PublicKey: key.JWK(), Thumbprint: key.Thumbprint()}}
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		for _, id := range []aip.EntryID{{List: aip.RevokedUsers, ID: u.UserRef}, {List: aip.RevokedAgentKeys, ID: u.Thumbprint}} {
			if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
				return cmp.Or(err, errUserKeyTaken)
			}
		}
		switch known, err := tx.User(u.Thumbprint, u.ID); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return err
		case !SameUser(known.ID, u.ID):
			return errUserKeyTaken
		case known.Thumbprint == u.Thumbprint:
			user = known.User
			return nil
		case known.RevokedAt.IsZero():
			return refusal.New(refusal.Conflict, "user_id_taken", "id is enrolled with another key: to replace that, first revoke the user %s", known.UserRef)
		}
		// An agent that held a user's key could delegate to itself.
		if _, err := tx.Claim(u.Thumbprint); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, errUserKeyTaken)
		}
		u.EnrolledAt = tx.Now
		u.Seq = tx.Append(actor.Event(journal.EventUserEnrolled, u.UserRef, ""))
		tx.AddUser(u)
		user = u.User
		created = true
		return nil
	})
	return user, created, err
}

// SameUser folds as the store does.
func SameUser(a, b string) bool {
	a, b = strings.ToLower(a), strings.ToLower(b)
	return a == b
}

func checkUserKey(value json.RawMessage) (key aip.PublicKey, err error) {
	var text string
	if strictjson.Unmarshal(value, &text) == nil && text != "" && strings.Trim(text, "0123456789abcdefABCDEF \t\r\n") == "" {
		if key, err = keyfile.ParseHexPublic(text); err != nil {
			err = refusal.New(refusal.Invalid, "invalid_public_key", "public_key is refused: %v", err)
		}
	} else if key, err = input.PublicKey("public_key", value); err == nil && key.Algorithm() != aip.Ed25519 {
		err = refusal.New(refusal.Invalid, "invalid_public_key", "public_key is %s, and delegations are signed with Ed25519 alone: generate such a key", key.Algorithm())
	}
	return key, err
}

// UserRef tells outsiders nothing. It follows from the key, so that the revocations of a user
// whom a restored backup never saw apply again if that key is enrolled again.
func (s *Service) UserRef(key aip.PublicKey) string { return s.userRef(key.Thumbprint()) }

func (s *Service) userRef(identity string) string {
	mac := hmac.New(sha256.New, s.Identity.SessionSecret)
	mac.Write([]byte("user_ref:" + identity)) // no session's input starts so
	return fmt.Sprintf("usr_%x", mac.Sum(nil)[:16])
}

// FindUser returns store.User's answer, and nil for a stranger.
func (s *Service) FindUser(ctx context.Context, key, id string) (*store.User, error) {
	if err := s.Available(); err != nil {
		return nil, err
	}
	u, err := s.Store.User(ctx, key, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return u, err
}
