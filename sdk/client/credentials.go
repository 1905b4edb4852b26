package client

import (
	"context"
	"iter"
	"net/http"
	"net/url"

	"github.com/agentroot/agentroot/protocol/api"
)

// CreateCredential makes a credential, whose Secret is in this answer alone. It needs an admin.
func (c *Client) CreateCredential(ctx context.Context, grant api.Grant) (*api.Credential, error) {
	return call[api.Credential](ctx, c, request{method: http.MethodPost, path: "/v1/credentials", body: grant, repeat: harmful})
}

// Credentials yields the credentials, without their secrets. It needs an admin. An error ends the sequence.
func (c *Client) Credentials(ctx context.Context) iter.Seq2[api.Credential, error] {
	return pages(ctx, c, "/v1/credentials", nil, func(l *api.CredentialList) ([]api.Credential, string) { return l.Credentials, l.NextCursor })
}

// RevokeCredential ends a credential, unless it is the last admin's. It needs an admin.
func (c *Client) RevokeCredential(ctx context.Context, id string) (*api.Credential, error) {
	return call[api.Credential](ctx, c, request{method: http.MethodDelete, path: "/v1/credentials/" + url.PathEscape(id), repeat: harmless})
}
