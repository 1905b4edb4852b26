package access

import (
	"context"
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Credentials lists credentials, oldest first. A login is listed only while it lasts.
func (s *Service) Credentials(ctx context.Context, page api.Page) (api.CredentialList, error) {
	return credentialPage(page, func(cursor int64) ([]*store.Credential, error) {
		return s.Store.CredentialsAt(ctx, s.Clock.Now(), cursor, page.Limit+1)
	})
}

// FindCredentials searches credentials, newest first.
func (s *Service) FindCredentials(ctx context.Context, filter store.CredentialFilter, page api.Page) (api.CredentialList, error) {
	return credentialPage(page, func(cursor int64) ([]*store.Credential, error) {
		return s.Store.FindCredentials(ctx, filter, s.Clock.Now(), cursor, page.Limit+1)
	})
}

func credentialPage(page api.Page, read func(cursor int64) ([]*store.Credential, error)) (list api.CredentialList, err error) {
	cursor, err := input.SeqCursor(page)
	if err != nil {
		return list, err
	}
	rows, err := read(cursor)
	rows, list.NextCursor = input.CutPage(rows, page, func(c *store.Credential) string { return strconv.FormatInt(c.Seq, 10) })
	for _, c := range rows {
		list.Credentials = append(list.Credentials, c.Credential)
	}
	return list, err
}

// Credential describes the credential with that id or unique name.
func (s *Service) Credential(ctx context.Context, idOrName string) (api.Credential, error) {
	id, err := s.CredentialID(ctx, "the id in the path", idOrName)
	if err != nil {
		return api.Credential{}, err
	}
	c, err := s.Store.Credential(ctx, id)
	if err != nil {
		return api.Credential{}, err
	}
	return c.Credential, nil
}

// Users lists users, oldest first.
func (s *Service) Users(ctx context.Context, page api.Page) (api.UserList, error) {
	return userPage(page, func(cursor int64) ([]*store.User, error) { return s.Store.Users(ctx, cursor, page.Limit+1) })
}

// FindUsers lists the users with search in their id, or as their user_ref, newest first.
func (s *Service) FindUsers(ctx context.Context, search string, page api.Page) (api.UserList, error) {
	return userPage(page, func(cursor int64) ([]*store.User, error) { return s.Store.FindUsers(ctx, search, cursor, page.Limit+1) })
}

func userPage(page api.Page, read func(cursor int64) ([]*store.User, error)) (list api.UserList, err error) {
	cursor, err := input.SeqCursor(page)
	if err != nil {
		return list, err
	}
	rows, err := read(cursor)
	rows, list.NextCursor = input.CutPage(rows, page, func(u *store.User) string { return strconv.FormatInt(u.Seq, 10) })
	for _, u := range rows {
		list.Users = append(list.Users, u.User)
	}
	return list, err
}

// User describes the user with that user_ref.
func (s *Service) User(ctx context.Context, userRef string) (api.User, error) {
	u, err := s.Store.UserByRef(ctx, userRef)
	if err != nil {
		return api.User{}, refusal.IfMissing(err, refusal.New(refusal.NotFound, "user_not_found", "no user has that user_ref: `registryctl users list` shows them"))
	}
	return u.User, nil
}
