package client

import (
	"context"
	"crypto"
	"iter"
	"net/http"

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

// VerifyDelegation has the registry check a delegation. A refusal is an *aaip.Error.
// Unless the answer has IssuerEnrolled, anyone could have signed.
func (c *Client) VerifyDelegation(ctx context.Context, check api.VerifyDelegation) (*api.VerifiedDelegation, error) {
	return call[api.VerifiedDelegation](ctx, c, request{method: http.MethodPost, path: "/v1/delegations/verify", body: check, repeat: harmless, refusal: aaipRefusal})
}

// RevokeOwn revokes a delegation, or all of them, as the user who holds key. It needs no credential.
// A refusal is an *aaip.Error. Repeating it is harmless.
func (c *Client) RevokeOwn(ctx context.Context, key crypto.Signer, revoke api.RevokeOwn) (*api.Revoked, error) {
	_, thumbprint, err := publicJWK(key.Public())
	if err != nil {
		return nil, err
	}
	return call[api.Revoked](ctx, c, request{method: http.MethodPost, path: "/v1/delegations/revoke", body: revoke, repeat: harmless, refusal: aaipRefusal,
		sign: func(r *request) (err error) {
			r.bearer, err = c.assert(ctx, key, thumbprint, r.path, "")
			return err
		}})
}

func aaipRefusal(body []byte) error {
	var refused aaip.ErrorBody
	if strictjson.Unmarshal(body, &refused) == nil && refused.Error != nil && refused.Error.Code != "" {
		return refused.Error
	}
	return nil
}
