package client

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// uncached asks the caches on the way for the registry's present answer.
var uncached = http.Header{"Cache-Control": {"no-cache"}}

// Revoke revokes something for good. It needs an admin, or the agent's manager. The reason is published.
// Repeating it is harmless. A revocation in bulk takes as long as ctx allows, and the registry finishes it even if the call ends.
func (c *Client) Revoke(ctx context.Context, revoke api.Revoke) (*api.Revoked, error) {
	return call[api.Revoked](ctx, c, request{method: http.MethodPost, path: "/v1/revoke", body: revoke, repeat: repeatWith(revoke.Expect),
		patient: revoke.Type == api.RevokeAgents || revoke.Type == api.RevokeWorkload})
}

// repeatWith does not repeat a change that expects a digest. If the first attempt did some of it, the second would hear that none was done.
func repeatWith(expect string) repeat {
	if expect != "" {
		return harmful
	}
	return harmless
}

// Revocations returns the full revocation list as it was signed, unchecked: aip.Trust.VerifyList checks it.
// To follow the list, use package verifier.
func (c *Client) Revocations(ctx context.Context) ([]byte, error) {
	list, _, err := c.do(ctx, request{path: "/v1/revocations", header: uncached})
	return list, err
}

// ReadRevocations is Revocations through aip.ReadList, which never holds a long list's text.
func (c *Client) ReadRevocations(ctx context.Context) (list *aip.UncheckedList, err error) {
	_, _, err = c.do(ctx, request{path: "/v1/revocations", header: uncached, read: func(body io.Reader) (err error) {
		list, err = aip.ReadList(body)
		return err
	}})
	return list, err
}

// RevocationsSince is Revocations for the changes after a version. The registry may answer with more
// changes than that, or with the full list.
func (c *Client) RevocationsSince(ctx context.Context, version int64) ([]byte, error) {
	list, _, err := c.do(ctx, request{path: "/v1/revocations", header: uncached, query: url.Values{"since": {strconv.FormatInt(version, 10)}}})
	return list, err
}

// Verify has the registry check an AID or a token. A refused document is a Verdict, and not an error.
// A token that passes is spent, unless check.Reuse is set.
func (c *Client) Verify(ctx context.Context, check api.Verify) (*api.Verdict, error) {
	r := request{method: http.MethodPost, path: "/v1/verify", body: check}
	if check.Token == "" || (check.Reuse && check.DPoP.Proof == "") {
		r.repeat = harmless
	}
	return call[api.Verdict](ctx, c, r)
}
