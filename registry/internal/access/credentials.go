// Package access owns who may use the registry: credentials, the console's sessions and enrolled users.
// It also answers the audit trail's question of who did what.
package access

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Service keeps credentials and users.
type Service struct {
	*journal.Journal

	credentials sync.Map // secret's hash → cachedCredential
}

type cachedCredential struct {
	*store.Credential
	version int64 // the head's CredentialsVersion before it was read
}

// Authenticate returns the credential with that secret, as the database has it now.
func (s *Service) Authenticate(ctx context.Context, secret string) (*api.Credential, error) {
	if !strings.HasPrefix(secret, input.SecretPrefix) {
		return nil, journal.ErrCredential
	}
	v, hash := s.View(), sha256.Sum256([]byte(secret)) // the secret is random, so a plain hash protects it
	if err := s.Available(); err != nil {
		return nil, err
	}
	c, err := s.Store.CredentialByHash(ctx, hash[:])
	if err != nil {
		return nil, refusal.IfMissing(err, journal.ErrCredential)
	}
	if err := journal.CheckCredential(c, s.Clock.Now()); err != nil {
		s.credentials.Delete(hash)
		return nil, err
	}
	s.credentials.Store(hash, cachedCredential{Credential: c, version: v.Head.CredentialsVersion})
	return &c.Credential, nil
}

// Recognize returns a credential that Authenticate has passed, or nil, without reaching the database.
// It may be a moment behind another replica's revocation, which every write checks again at its commit.
func (s *Service) Recognize(secret string) *api.Credential {
	if cached, ok := s.credentials.Load(sha256.Sum256([]byte(secret))); ok {
		if c := cached.(cachedCredential); c.version == s.View().Head.CredentialsVersion && journal.CheckCredential(c.Credential, s.Clock.Now()) == nil {
			return &c.Credential.Credential
		}
	}
	return nil
}

// ForgetExpired drops the expired credentials that Recognize holds. Each login would otherwise stay for good.
func (s *Service) ForgetExpired(context.Context) error {
	for hash, cached := range s.credentials.Range {
		if journal.CheckCredential(cached.(cachedCredential).Credential, s.Clock.Now()) != nil {
			s.credentials.Delete(hash)
		}
	}
	return nil
}

// ErrLoginWouldLast refuses a login the changes that would let its holder back in without the provider.
var ErrLoginWouldLast = refusal.New(refusal.Forbidden, "lasting_credential_required",
	"a login cannot make a credential, nor a rule that signs people in, since either would outlast it: use an admin credential that is not from a login")

// CreateCredential makes a credential. Only this answer holds its secret.
func (s *Service) CreateCredential(ctx context.Context, actor journal.Actor, grant api.Grant) (created api.Credential, err error) {
	if journal.IsLogin(actor) {
		return created, ErrLoginWouldLast
	}
	if grant, err = CheckGrant(grant); err != nil {
		return created, err
	}
	if err := input.Text("name", grant.Name, 256); err != nil {
		return created, err
	}
	switch {
	case strings.TrimSpace(grant.Name) == "":
		return created, refusal.Invalidf("name is required: say who or what holds the credential")
	case !grant.ExpiresAt.IsZero() && (!grant.ExpiresAt.After(s.Clock.Now()) || grant.ExpiresAt.UTC().Year() > 9999):
		return created, refusal.Invalidf("expires_at must be in the future, before the year 10000, or be left out for no expiry")
	}
	grant.ExpiresAt = grant.ExpiresAt.UTC().Truncate(time.Microsecond)
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		created = AddCredential(tx, actor, grant)
		return nil
	})
	return created, err
}

// CheckGrant checks a grant's role and limits, and returns them as they are stored.
func CheckGrant(grant api.Grant) (_ api.Grant, err error) {
	if grant.Capabilities, err = input.Capabilities(grant.Capabilities); err != nil {
		return grant, err
	}
	if err := cmp.Or(input.Text("operator", grant.Operator, 256), input.NoCredential("agent_prefix", grant.AgentPrefix)); err != nil {
		return grant, err
	}
	limited := grant.Operator != "" || grant.AgentPrefix != "" || grant.Capabilities != nil || grant.MaxUses != nil || grant.RequireAAP
	switch {
	case !slices.Contains([]api.Role{api.RoleAdmin, api.RoleManager, api.RoleRegistrar, api.RoleEnroller, api.RoleReader}, grant.Role):
		return grant, refusal.Invalidf("role must be admin, manager, registrar, enroller or reader")
	case limited && (grant.Role == api.RoleAdmin || grant.Role == api.RoleReader):
		return grant, refusal.Invalidf("operator, agent_prefix, capabilities, max_uses and require_aap limit registrations, and go with the role registrar, manager or enroller")
	case grant.Role == api.RoleManager && grant.AgentPrefix == "":
		return grant, refusal.Invalidf("agent_prefix is required for a manager: say how the ids of its agents start, such as billing-")
	case grant.AgentPrefix != "" && !aip.ValidAgentID(grant.AgentPrefix):
		return grant, refusal.Invalidf("agent_prefix must be the start of an agent id: letters, digits and . _ : @ -, with no wildcard")
	case grant.MaxUses != nil && *grant.MaxUses < 1:
		return grant, refusal.Invalidf("max_uses must be at least 1, or be left out for no limit")
	}
	return grant, nil
}

// RecoverAdmin makes an admin credential for whoever can reach the database.
func (s *Service) RecoverAdmin(ctx context.Context) (api.Credential, error) {
	return s.CreateCredential(ctx, journal.Local, api.Grant{Name: "recovered admin", Role: api.RoleAdmin})
}

// AddCredential stores a new credential, and returns it with its secret.
func AddCredential(tx *store.Tx, actor journal.Actor, grant api.Grant) api.Credential {
	return add(tx, actor, api.Credential{ID: newID(), Grant: grant}, string(grant.Role)+" "+grant.Name)
}

// AddLogin is AddCredential for a person who signs in. The login is the actor of its own event, which ties it to the person for good.
func AddLogin(tx *store.Tx, actor journal.Actor, grant api.Grant, person *api.Person) api.Credential {
	actor.Credential = &api.Credential{ID: newID(), Grant: grant, Person: person}
	return add(tx, actor, *actor.Credential, fmt.Sprintf("%s %s: subject %q at %s", grant.Role, grant.Name, person.Subject, person.Issuer))
}

func newID() string { return "cred_" + strings.ToLower(rand.Text()[:12]) }

func add(tx *store.Tx, actor journal.Actor, credential api.Credential, reason string) api.Credential {
	c := &store.Credential{Credential: credential}
	c.CreatedAt = tx.Now
	c.Seq = tx.Append(actor.Event(journal.EventCredentialCreated, c.ID, reason))
	secret := input.SecretPrefix + rand.Text() + rand.Text()
	hash := sha256.Sum256([]byte(secret))
	tx.AddCredential(c, hash[:])
	shown := c.Credential
	shown.Secret = secret
	return shown
}

// RevokeCredential ends a credential, unless no admin that never expires would remain. Repeating it is harmless.
func (s *Service) RevokeCredential(ctx context.Context, actor journal.Actor, idOrName string) (revoked api.Credential, err error) {
	id, err := s.CredentialID(ctx, "the id in the path", idOrName)
	if err != nil {
		return revoked, err
	}
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		c, err := tx.Credential(id)
		if err != nil {
			return err
		}
		if c.Role == api.RoleAdmin && c.RevokedAt.IsZero() {
			admins, err := tx.UnrevokedCredentials(api.RoleAdmin)
			if err != nil {
				return err
			}
			if !slices.ContainsFunc(admins, func(other *store.Credential) bool { return other.ID != id && other.ExpiresAt.IsZero() }) {
				return refusal.New(refusal.Conflict, "last_admin", "this is the last admin credential that never expires: create another such first")
			}
		}
		Revoke(tx, actor, c)
		revoked = c.Credential
		return nil
	})
	return revoked, err
}

// Revoke ends c, unless it has ended.
func Revoke(tx *store.Tx, actor journal.Actor, c *store.Credential) {
	if c.RevokedAt.IsZero() {
		c.RevokedAt = tx.Now
		tx.RevokeCredential(c)
		tx.Append(actor.Event(journal.EventCredentialRevoked, c.ID, ""))
	}
}

// RevokeAll ends every credential.
func RevokeAll(tx *store.Tx, actor journal.Actor) error {
	credentials, err := tx.UnrevokedCredentials("")
	for _, c := range credentials {
		Revoke(tx, actor, c)
	}
	return err
}

// RevokeCredentialsIn ends any credential whose secret text holds, before text is published. Only an
// agent's id from an older release can hold one. Even the last admin's ends: `registry recover-admin` makes another.
func RevokeCredentialsIn(tx *store.Tx, actor journal.Actor, text string) error {
	for _, secret := range input.SecretPattern.FindAllString(text, -1) {
		hash := sha256.Sum256([]byte(input.SecretPrefix + strings.ToUpper(secret[len(input.SecretPrefix):])))
		c, err := tx.CredentialByHash(hash[:])
		if err == nil {
			Revoke(tx, actor, c)
		} else if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}

// CredentialID resolves a credential's id or unique name, and leaves an empty one empty.
// It refuses any other, since a filter that matches nothing would pass for a clean result.
func (s *Service) CredentialID(ctx context.Context, field, name string) (string, error) {
	if name == "" {
		return "", nil
	}
	if err := s.Available(); err != nil {
		return "", err
	}
	found, err := s.Store.CredentialsCalled(ctx, name)
	var ids []string
	for _, c := range found {
		ids = append(ids, c.ID)
	}
	switch {
	case err != nil:
		return "", err
	case slices.Contains(ids, name):
		return name, nil
	case len(ids) == 0: // the name stays out of the answer, since it may be the secret
		return "", refusal.New(refusal.NotFound, "credential_not_found", "%s is not the id or the name of a credential: `registryctl credentials list` shows them", field)
	case len(ids) > 1:
		return "", refusal.New(refusal.Conflict, "credential_ambiguous", "%s is the name of %d credentials: give one's id (%.300s)", field, len(ids), strings.Join(ids, ", "))
	}
	return ids[0], nil
}
