package client

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"iter"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// LoadKey reads a private key from a file: PKCS#8, SEC 1, OpenSSH or a JWK.
// It calls passphrase, which may be nil, only for an encrypted key.
func LoadKey(path string, passphrase func() ([]byte, error)) (crypto.Signer, error) {
	text, err := keyfile.Read(path)
	if err != nil {
		return nil, err
	}
	key, err := keyfile.ParsePrivate(text, passphrase)
	if err != nil {
		return nil, fmt.Errorf("cannot use the key in %q: %w", path, err)
	}
	return key, nil
}

// Identity calls the registry as an agent, and needs no credential. It is safe for concurrent use.
type Identity struct {
	client *Client
	id     string
	key    atomic.Pointer[crypto.Signer]

	membership *membership // nil unless it joined
}

// As returns the identity of the agent that holds key. It makes no request.
func (c *Client) As(agentID string, key crypto.Signer) *Identity {
	identity := &Identity{client: c, id: agentID}
	identity.key.Store(&key)
	return identity
}

// assert signs a fresh assertion for the route at path.
func (c *Client) assert(ctx context.Context, key crypto.Signer, subject, path, newKey string) (string, error) {
	audience, err := c.routeURL(ctx, path)
	if err != nil {
		return "", err
	}
	return aip.NewAssertion(key, subject, audience, newKey, c.now())
}

// Renew gets an AID with new dates. Once the AID has expired, only an admin or its manager can renew it.
// An identity from Join joins again, which it can do at any time.
func (i *Identity) Renew(ctx context.Context) (*api.Agent, error) {
	if i.membership != nil {
		joined, err := i.membership.join(ctx, i.client)
		if err != nil {
			return nil, err
		}
		return &joined.Agent, nil
	}
	return call[api.Agent](ctx, i.client, request{method: http.MethodPost, path: agentPath(i.id) + "/renew",
		sign: func(r *request) (err error) {
			r.bearer, err = i.client.assert(ctx, *i.key.Load(), i.id, r.path, "")
			return err
		}})
}

// Retire revokes the agent, for good. Repeating it is harmless.
func (i *Identity) Retire(ctx context.Context) (*api.Revoked, error) {
	return call[api.Revoked](ctx, i.client, request{method: http.MethodPost, path: agentPath(i.id) + "/retire", repeat: harmless,
		sign: func(r *request) (err error) {
			r.bearer, err = i.client.assert(ctx, *i.key.Load(), i.id, r.path, "")
			return err
		}})
}

// RotateKey moves the agent to newKey, which the identity and its token sources use from then on.
// Save newKey first: after an error the registry may hold either key, and calling again settles it.
func (i *Identity) RotateKey(ctx context.Context, newKey crypto.Signer) (*api.Agent, error) {
	jwk, thumbprint, err := publicJWK(newKey.Public())
	if err != nil {
		return nil, err
	}
	agent, err := call[api.Agent](ctx, i.client, request{method: http.MethodPost, path: agentPath(i.id) + "/rotate-key", repeat: harmless,
		sign: func(r *request) error {
			proof, err := i.client.assert(ctx, newKey, i.id, r.path, "")
			if err != nil {
				return err
			}
			r.body = api.KeyRotation{NewPublicKey: jwk, Proof: proof}
			r.bearer, err = i.client.assert(ctx, *i.key.Load(), i.id, r.path, thumbprint)
			return err
		}})
	if err == nil {
		i.key.Store(&newKey)
	}
	return agent, err
}

// CurrentAID returns the agent's AID as the registry holds it now, which differs from an earlier copy
// after a correction or after its signing key was retired or revoked. In the last third of the AID's
// life it renews it first. If only that renewal fails, it returns the AID with the error.
//
// Where the registry's reads are private, the client needs a reader's credential.
func (i *Identity) CurrentAID(ctx context.Context) ([]byte, error) {
	agent, err := i.client.Agent(ctx, i.id)
	if err != nil {
		return nil, err
	}
	aid, err := aip.ParseAID(agent.AID)
	if err != nil {
		return nil, err
	}
	_, thumbprint, err := publicJWK((*i.key.Load()).Public())
	switch {
	case err != nil:
		return nil, err
	case agent.Status == api.AgentExpired && i.membership != nil:
		if agent, err = i.Renew(ctx); err != nil {
			return nil, err
		}
		return agent.AID, nil
	case agent.Status == api.AgentExpired:
		return nil, &aip.Error{Code: aip.AIDExpired, Detail: "the AID has expired: ask an admin to renew it"}
	case agent.Status != api.AgentActive:
		return nil, &aip.Error{Code: aip.AgentRevoked, Detail: "the agent is " + string(agent.Status)}
	case agent.Thumbprint != thumbprint:
		return nil, &aip.Error{Code: aip.AIDSuperseded, Detail: "the agent has another key now: use that one, or tell an admin if you did not rotate it"}
	case aid.RegistrySignature == "":
		return nil, &aip.Error{Code: aip.KeyRevoked, Detail: "the AID's signing key is revoked, and it is not yet signed again: try later"}
	case aid.ExpiresAt.Sub(i.client.now()) > aid.ExpiresAt.Sub(aid.IssuedAt)/3:
		return agent.AID, nil
	}
	renewed, err := i.Renew(ctx)
	if err != nil {
		return agent.AID, err
	}
	return renewed.AID, nil
}

// WatchAID calls CurrentAID at once and then at each interval, until ctx ends. It yields each new copy
// of the AID, and each failure, after which it carries on. The interval must be well under a third of
// the AID's life; a minute suits most.
func (i *Identity) WatchAID(ctx context.Context, interval time.Duration) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		var held []byte
		for {
			aid, err := i.CurrentAID(ctx)
			if aid != nil && !bytes.Equal(aid, held) {
				if held = aid; !yield(bytes.Clone(aid), nil) {
					return
				}
			}
			if ctx.Err() != nil || (err != nil && !yield(nil, err)) || !timing.Pause(ctx, interval) {
				return
			}
		}
	}
}
