package client

import (
	"bytes"
	"context"
	"crypto"
	"io"
	"iter"
	"net/http"
	"net/url"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
)

// Enrol records that an Ed25519 key is the person's whom delegations name by id. It needs an admin. Repeating it is harmless.
func (c *Client) Enrol(ctx context.Context, id string, key crypto.PublicKey) (*api.User, error) {
	jwk, _, err := publicJWK(key)
	if err != nil {
		return nil, err
	}
	return call[api.User](ctx, c, request{method: http.MethodPost, path: "/v1/users", body: api.Enrolment{ID: id, PublicKey: jwk}, repeat: harmless})
}

// Users yields the users, oldest first. It needs an admin. An error ends the sequence.
func (c *Client) Users(ctx context.Context) iter.Seq2[api.User, error] {
	return pages(ctx, c, "/v1/users", nil, func(l *api.UserList) ([]api.User, string) { return l.Users, l.NextCursor })
}

// VerifyDelegation has the registry check a delegation. A refusal is an *aaip.Error, and the call is made once.
// Unless the answer has IssuerEnrolled, anyone could have signed.
func (c *Client) VerifyDelegation(ctx context.Context, check api.VerifyDelegation) (*api.VerifiedDelegation, error) {
	return callSpec[api.VerifiedDelegation](ctx, c, request{path: "/v1/delegations/verify", body: check}, aaipRefusal)
}

// RevokeOwn revokes a delegation, or all of them, as the user who holds key. It needs no credential.
// A refusal is an *aaip.Error. The call is made once, and repeating it is harmless.
func (c *Client) RevokeOwn(ctx context.Context, key crypto.Signer, revoke api.RevokeOwn) (*api.Revoked, error) {
	r := request{path: "/v1/delegations/revoke", body: revoke}
	_, thumbprint, err := publicJWK(key.Public())
	if err != nil {
		return nil, err
	}
	if r.bearer, err = c.assert(ctx, key, thumbprint, r.path, ""); err != nil {
		return nil, err
	}
	return callSpec[api.Revoked](ctx, c, r, aaipRefusal)
}

func aaipRefusal(body []byte) error {
	var refused aaip.ErrorBody
	if strictjson.Unmarshal(body, &refused) != nil || refused.Error == nil || refused.Error.Code == "" {
		return nil
	}
	return refused.Error
}

// callSpec posts once to a route whose refusals have its own specification's form. refusal gives nil for any other body.
func callSpec[T any](ctx context.Context, c *Client, r request, refusal func(body []byte) error) (*T, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	r.method = http.MethodPost
	req, err := c.build(ctx, r)
	if err != nil {
		return nil, err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 4*maxRefusal)) // an answer may repeat the request
	if err != nil {
		return nil, &url.Error{Op: "Read", URL: c.base + r.path, Err: err}
	}
	if resp.StatusCode == http.StatusOK {
		return decode[T](c, body, resp.StatusCode)
	}
	if err := refusal(body); err != nil {
		return nil, err
	}
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return nil, c.refusal(resp)
}
