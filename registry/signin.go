package registry

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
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
	linkPass = pass{"console-link", 5 * time.Minute, refuse(Unauthenticated, "invalid_link",
		"that is not a credential, nor a link that still works: a link works once, for five minutes, so run `registryctl console` for another")}
	sessionPass = pass{"console-session", 12 * time.Hour, refuse(Unauthenticated, "session_ended", "the session has ended: sign in again")}
)

func (p pass) ticket(secret string) string {
	return fmt.Sprintf("%s:%x", p.kind, sha256.Sum256([]byte(secret)))
}

func (r *Registry) grantPass(ctx context.Context, p pass, c *api.Credential) (secret string, expires time.Time, err error) {
	secret, expires = rand.Text()+rand.Text(), r.clock.Seconds().Add(p.life)
	if !c.ExpiresAt.IsZero() {
		expires = earlier(expires, c.ExpiresAt)
	}
	return secret, expires, r.store.PutTicket(ctx, p.ticket(secret), []byte(c.ID), expires)
}

// holder returns the credential that a secret stands for, as the database has it now.
func (r *Registry) holder(ctx context.Context, p pass, secret string, read func(context.Context, string, time.Time) ([]byte, error)) (*api.Credential, error) {
	if err := r.available(); err != nil {
		return nil, err
	}
	var c *store.Credential
	id, err := read(ctx, p.ticket(secret), r.clock.Now())
	if err == nil {
		c, err = r.store.Credential(ctx, string(id))
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil, p.ended
	} else if err != nil {
		return nil, err
	}
	if err := usable(c, r.clock.Now()); err != nil {
		return nil, err
	}
	return &c.Credential, nil
}

// SignInCode returns a secret that SignIn takes once, in place of the credential.
func (r *Registry) SignInCode(ctx context.Context, c *api.Credential) (code string, expires time.Time, err error) {
	return r.grantPass(ctx, linkPass, c)
}

// SignIn trades a credential's secret, or a code from SignInCode, for the secret of a session that every replica knows.
func (r *Registry) SignIn(ctx context.Context, secret string) (c *api.Credential, session string, err error) {
	if strings.HasPrefix(secret, secretPrefix) {
		c, err = r.Authenticate(ctx, secret)
	} else {
		c, err = r.holder(ctx, linkPass, secret, r.store.TakeTicket)
	}
	if err != nil {
		return nil, "", err
	}
	session, _, err = r.grantPass(ctx, sessionPass, c)
	return c, session, err
}

// SignedIn returns the credential behind a session.
func (r *Registry) SignedIn(ctx context.Context, session string) (*api.Credential, error) {
	return r.holder(ctx, sessionPass, session, r.store.Ticket)
}

// SignOut ends a session. Repeating it is harmless.
func (r *Registry) SignOut(ctx context.Context, session string) error {
	if _, err := r.store.TakeTicket(ctx, sessionPass.ticket(session), r.clock.Now()); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return nil
}

// ActorName returns the name of the credential that an event's actor is, or else the actor itself.
func (r *Registry) ActorName(ctx context.Context, actor string) (string, error) {
	if !strings.HasPrefix(actor, "cred_") {
		return actor, nil
	}
	c, err := r.store.Credential(ctx, actor)
	if errors.Is(err, store.ErrNotFound) {
		return actor, nil
	} else if err != nil {
		return "", err
	}
	return c.Name, nil
}
