package registry

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

const maxUserID = 512 // as for a delegation's issuer

var errUserKeyTaken error = refuse(Conflict, "key_taken", "public_key belongs to another user or to an agent, or was revoked: generate a new key")

// Enrol records that a key is a person's. created is false for a repeat.
func (r *Registry) Enrol(ctx context.Context, actor Actor, req api.Enrolment) (user api.User, created bool, err error) {
	if req.ID == "" || req.ID != strings.TrimSpace(req.ID) || strings.ContainsFunc(req.ID, unicode.IsControl) {
		return user, false, invalid("id is required, such as user@example.com, with no control characters and no space at either end")
	}
	if err := checkText("id", req.ID, maxUserID); err != nil {
		return user, false, err
	}
	key, err := checkUserKey(req.PublicKey)
	if err != nil {
		return user, false, err
	}
	u := &store.User{Key: key, User: api.User{ID: req.ID, UserRef: r.userRef(key), PublicKey: key.JWK(), Thumbprint: key.Thumbprint()}}
	err = r.commit(ctx, actor, func(tx *store.Tx) error {
		for _, id := range []aip.EntryID{{List: aip.RevokedUsers, ID: u.UserRef}, {List: aip.RevokedAgentKeys, ID: u.Thumbprint}} {
			if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
				return cmp.Or(err, errUserKeyTaken)
			}
		}
		switch known, err := tx.User(u.Thumbprint, u.ID); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return err
		case !sameUser(known.ID, u.ID):
			return errUserKeyTaken
		case known.Thumbprint == u.Thumbprint:
			user = known.User
			return nil
		case known.RevokedAt.IsZero():
			return refuse(Conflict, "user_id_taken", "id is enrolled with another key: to replace that, first revoke the user %s", known.UserRef)
		}
		// An agent that held a user's key could delegate to itself.
		if _, err := tx.Claim(u.Thumbprint); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, errUserKeyTaken)
		}
		u.EnrolledAt, u.Seq = tx.Now, tx.Append(actor.event(eventUserEnrolled, u.UserRef, ""))
		tx.AddUser(u)
		user, created = u.User, true
		return nil
	})
	return user, created, err
}

// sameUser folds as the store does.
func sameUser(a, b string) bool {
	a, b = strings.ToLower(a), strings.ToLower(b)
	return a == b
}

func checkUserKey(value json.RawMessage) (key aip.PublicKey, err error) {
	var text string
	if strictjson.Unmarshal(value, &text) == nil && text != "" && strings.Trim(text, "0123456789abcdefABCDEF \t\r\n") == "" {
		if key, err = keyfile.ParseHexPublic(text); err != nil {
			err = refuse(Invalid, "invalid_public_key", "public_key is refused: %v", err)
		}
	} else if key, err = checkPublicKey("public_key", value); err == nil && key.Algorithm() != aip.Ed25519 {
		err = refuse(Invalid, "invalid_public_key", "public_key is %s, and delegations are signed with Ed25519 alone: generate such a key", key.Algorithm())
	}
	return key, err
}

// userRef tells outsiders nothing. It follows from the key, so that the revocations of a user
// whom a restored backup never saw apply again if that key is enrolled again.
func (r *Registry) userRef(key aip.PublicKey) string {
	mac := hmac.New(sha256.New, r.identity.SessionSecret)
	mac.Write([]byte("user_ref:" + key.Thumbprint())) // no session's input starts so
	return fmt.Sprintf("usr_%x", mac.Sum(nil)[:16])
}

// Users lists users, oldest first.
func (r *Registry) Users(ctx context.Context, page api.Page) (list api.UserList, err error) {
	after, err := seqCursor(page)
	if err != nil {
		return list, err
	}
	rows, err := r.store.Users(ctx, after, page.Limit+1)
	rows, list.NextCursor = cut(rows, page, func(u *store.User) string { return strconv.FormatInt(u.Seq, 10) })
	for _, u := range rows {
		list.Users = append(list.Users, u.User)
	}
	return list, err
}

// findUser returns store.User's answer, and nil for a stranger.
func (r *Registry) findUser(ctx context.Context, key, id string) (*store.User, error) {
	if err := r.available(); err != nil {
		return nil, err
	}
	u, err := r.store.User(ctx, key, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return u, err
}

// resolveUser turns an admin's name for a user, which may be personal data, into the user_ref.
func resolveUser(tx *store.Tx, field, name string) (string, error) {
	u, err := tx.User(name, name)
	if errors.Is(err, store.ErrNotFound) {
		return "", refuse(NotFound, "user_not_found", "%s is not the user_ref, id or key of an enrolled user: `registryctl users list` shows them", field)
	} else if err != nil {
		return "", err
	}
	return u.UserRef, nil
}
