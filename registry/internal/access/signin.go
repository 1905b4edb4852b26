package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// A pass is a kind of secret that stands for a credential in the console. Its ticket holds only
// the credential's id, so it never outlasts the credential.
type pass struct {
	kind  string
	life  time.Duration
	ended error
}

var (
	linkPass = pass{"console-link", 5 * time.Minute, refusal.New(refusal.Unauthenticated, "invalid_link",
		"that is not a credential, nor a link that still works: a link works once, for five minutes, so run `registryctl console` for another")}
	sessionPass = pass{"console-session", 12 * time.Hour, refusal.New(refusal.Unauthenticated, "session_ended", "the session has ended: sign in again")}
)

func (p pass) ticket(secret string) string {
	return fmt.Sprintf("%s:%x", p.kind, sha256.Sum256([]byte(secret)))
}

func (s *Service) grantPass(ctx context.Context, p pass, c *api.Credential) (secret string, expires time.Time, err error) {
	secret, expires = rand.Text()+rand.Text(), s.Clock.Seconds().Add(p.life)
	if !c.ExpiresAt.IsZero() {
		expires = clock.Earlier(expires, c.ExpiresAt)
	}
	return secret, expires, s.Store.PutTicket(ctx, p.ticket(secret), []byte(c.ID), expires)
}

// holder returns the credential that a secret stands for, as the database has it now.
func (s *Service) holder(ctx context.Context, p pass, secret string, read func(context.Context, string, time.Time) ([]byte, error)) (*api.Credential, error) {
	if err := s.Available(); err != nil {
		return nil, err
	}
	var c *store.Credential
	id, err := read(ctx, p.ticket(secret), s.Clock.Now())
	if err == nil {
		c, err = s.Store.Credential(ctx, string(id))
	}
	if err != nil {
		return nil, refusal.IfMissing(err, p.ended)
	}
	if err := journal.CheckCredential(c, s.Clock.Now()); err != nil {
		return nil, err
	}
	return &c.Credential, nil
}

// SignInCode returns a secret that SignIn takes once, in place of the credential.
func (s *Service) SignInCode(ctx context.Context, c *api.Credential) (code string, expires time.Time, err error) {
	return s.grantPass(ctx, linkPass, c)
}

// SignIn trades a credential's secret, or a code from SignInCode, for the secret of a session that every replica knows.
func (s *Service) SignIn(ctx context.Context, secret string) (c *api.Credential, session string, err error) {
	if strings.HasPrefix(secret, input.SecretPrefix) {
		c, err = s.Authenticate(ctx, secret)
	} else {
		c, err = s.holder(ctx, linkPass, secret, s.Store.TakeTicket)
	}
	if err != nil {
		return nil, "", err
	}
	if !c.Role.Includes(api.RoleReader) {
		return nil, "", refusal.New(refusal.Forbidden, "role_required", "the role %s only registers agents, and opens no page: ask an admin for a credential that can read", c.Role)
	}
	session, _, err = s.grantPass(ctx, sessionPass, c)
	return c, session, err
}

// SignedIn returns the credential behind a session.
func (s *Service) SignedIn(ctx context.Context, session string) (*api.Credential, error) {
	return s.holder(ctx, sessionPass, session, s.Store.Ticket)
}

// SignOut ends a session. Repeating it is harmless.
func (s *Service) SignOut(ctx context.Context, session string) error {
	if _, err := s.Store.TakeTicket(ctx, sessionPass.ticket(session), s.Clock.Now()); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return nil
}
