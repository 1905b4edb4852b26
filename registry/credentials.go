package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// secretPrefix lets secret scanners, and us, tell a credential from other bearer values.
const secretPrefix = "agr_"

// secretPattern ignores case, since a secret in another case gives as much away.
var secretPattern = regexp.MustCompile(`(?i)` + secretPrefix + `[A-Z2-7]{52}`)

var errCredential = refuse(Unauthenticated, "invalid_credential", "the credential is not known here: check it, or ask an admin for one")

type cachedCredential struct {
	*store.Credential
	version int64 // the head's CredentialsVersion before it was read
}

// Authenticate returns the credential with that secret, as the database has it now.
func (r *Registry) Authenticate(ctx context.Context, secret string) (*api.Credential, error) {
	if !strings.HasPrefix(secret, secretPrefix) {
		return nil, errCredential
	}
	v, hash := r.view(), sha256.Sum256([]byte(secret)) // the secret is random, so a plain hash protects it
	if err := r.available(); err != nil {
		return nil, err
	}
	c, err := r.store.CredentialByHash(ctx, hash[:])
	if errors.Is(err, store.ErrNotFound) {
		return nil, errCredential
	} else if err != nil {
		return nil, err
	}
	if err := usable(c, r.clock.Now()); err != nil {
		r.credentials.Delete(hash)
		return nil, err
	}
	r.credentials.Store(hash, cachedCredential{c, v.head.CredentialsVersion})
	return &c.Credential, nil
}

// Recognize returns a credential that Authenticate has passed, or nil, without reaching the database.
// It may be a moment behind another replica's revocation, which every write checks again at its commit.
func (r *Registry) Recognize(secret string) *api.Credential {
	if cached, ok := r.credentials.Load(sha256.Sum256([]byte(secret))); ok {
		if c := cached.(cachedCredential); c.version == r.view().head.CredentialsVersion && usable(c.Credential, r.clock.Now()) == nil {
			return &c.Credential.Credential
		}
	}
	return nil
}

func usable(c *store.Credential, now time.Time) error {
	switch {
	case c == nil:
		return errCredential
	case !c.RevokedAt.IsZero():
		return refuse(Unauthenticated, "invalid_credential", "the credential was revoked at %s: ask an admin for another", stamp(c.RevokedAt))
	case !c.ExpiresAt.IsZero() && !now.Before(c.ExpiresAt):
		return refuse(Unauthenticated, "invalid_credential", "the credential expired at %s: ask an admin for another", stamp(c.ExpiresAt))
	}
	return nil
}

// CreateCredential makes a credential. Only this answer holds its secret.
func (r *Registry) CreateCredential(ctx context.Context, actor Actor, grant api.Grant) (created api.Credential, err error) {
	if grant.Capabilities, err = checkCapabilities(grant.Capabilities); err != nil {
		return created, err
	}
	if err := cmp.Or(checkText("name", grant.Name, 256), checkText("operator", grant.Operator, 256),
		checkNoCredential("agent_prefix", grant.AgentPrefix)); err != nil {
		return created, err
	}
	limited := grant.Operator != "" || grant.AgentPrefix != "" || grant.Capabilities != nil || grant.MaxUses != nil || grant.RequireAAP
	switch {
	case strings.TrimSpace(grant.Name) == "":
		return created, invalid("name is required: say who or what holds the credential")
	case !slices.Contains([]api.Role{api.RoleAdmin, api.RoleRegistrar, api.RoleReader}, grant.Role):
		return created, invalid("role must be admin, registrar or reader")
	case limited && grant.Role != api.RoleRegistrar:
		return created, invalid("operator, agent_prefix, capabilities, max_uses and require_aap limit registrations, and go with the role registrar alone")
	case grant.AgentPrefix != "" && !aip.ValidAgentID(grant.AgentPrefix):
		return created, invalid("agent_prefix must be the start of an agent id: letters, digits and . _ : @ -, with no wildcard")
	case grant.MaxUses != nil && *grant.MaxUses < 1:
		return created, invalid("max_uses must be at least 1, or be left out for no limit")
	case !grant.ExpiresAt.IsZero() && (!grant.ExpiresAt.After(r.clock.Now()) || grant.ExpiresAt.UTC().Year() > 9999):
		return created, invalid("expires_at must be in the future, before the year 10000, or be left out for no expiry")
	}
	grant.ExpiresAt = grant.ExpiresAt.UTC().Truncate(time.Microsecond)
	err = r.commit(ctx, actor, func(tx *store.Tx) error {
		created = addCredential(tx, actor, grant)
		return nil
	})
	return created, err
}

// RecoverAdmin makes an admin credential for whoever can reach the database.
func (r *Registry) RecoverAdmin(ctx context.Context) (api.Credential, error) {
	return r.CreateCredential(ctx, local, api.Grant{Name: "recovered admin", Role: api.RoleAdmin})
}

func addCredential(tx *store.Tx, actor Actor, grant api.Grant) api.Credential {
	c := &store.Credential{Credential: api.Credential{ID: "cred_" + strings.ToLower(rand.Text()[:12]), Grant: grant, CreatedAt: tx.Now}}
	c.Seq = tx.Append(actor.event(eventCredentialCreated, c.ID, string(grant.Role)+" "+grant.Name))
	secret := secretPrefix + rand.Text() + rand.Text()
	hash := sha256.Sum256([]byte(secret))
	tx.AddCredential(c, hash[:])
	shown := c.Credential
	shown.Secret = secret
	return shown
}

// RevokeCredential ends a credential, unless no admin that never expires would remain. Repeating it is harmless.
func (r *Registry) RevokeCredential(ctx context.Context, actor Actor, idOrName string) (revoked api.Credential, err error) {
	id, err := r.credentialID(ctx, "the id in the path", idOrName)
	if err != nil {
		return revoked, err
	}
	err = r.commit(ctx, actor, func(tx *store.Tx) error {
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
				return refuse(Conflict, "last_admin", "this is the last admin credential that never expires: create another such first")
			}
		}
		revokeCredential(tx, actor, c)
		revoked = c.Credential
		return nil
	})
	return revoked, err
}

func revokeCredential(tx *store.Tx, actor Actor, c *store.Credential) {
	if c.RevokedAt.IsZero() {
		c.RevokedAt = tx.Now
		tx.RevokeCredential(c)
		tx.Append(actor.event(eventCredentialRevoked, c.ID, ""))
	}
}

// revokeCredentialsIn ends any credential whose secret text holds, before text is published. Only an
// agent's id from an older release can hold one. Even the last admin's ends: `registry recover-admin` makes another.
func revokeCredentialsIn(tx *store.Tx, actor Actor, text string) error {
	for _, secret := range secretPattern.FindAllString(text, -1) {
		hash := sha256.Sum256([]byte(secretPrefix + strings.ToUpper(secret[len(secretPrefix):])))
		c, err := tx.CredentialByHash(hash[:])
		if err == nil {
			revokeCredential(tx, actor, c)
		} else if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}

// credentialID resolves a credential's id or unique name, and leaves an empty one empty.
// It refuses any other, since a filter that matches nothing would pass for a clean result.
func (r *Registry) credentialID(ctx context.Context, field, name string) (string, error) {
	if name == "" {
		return "", nil
	}
	if err := r.available(); err != nil {
		return "", err
	}
	found, err := r.store.CredentialsCalled(ctx, name)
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
		return "", refuse(NotFound, "credential_not_found", "%s is not the id or the name of a credential: `registryctl credentials list` shows them", field)
	case len(ids) > 1:
		return "", refuse(Conflict, "credential_ambiguous", "%s is the name of %d credentials: give one's id (%.300s)", field, len(ids), strings.Join(ids, ", "))
	}
	return ids[0], nil
}

// Credentials lists credentials, oldest first.
func (r *Registry) Credentials(ctx context.Context, page api.Page) (list api.CredentialList, err error) {
	after, err := seqCursor(page)
	if err != nil {
		return list, err
	}
	rows, err := r.store.Credentials(ctx, after, page.Limit+1)
	rows, list.NextCursor = cut(rows, page, func(c *store.Credential) string { return strconv.FormatInt(c.Seq, 10) })
	for _, c := range rows {
		list.Credentials = append(list.Credentials, c.Credential)
	}
	return list, err
}
