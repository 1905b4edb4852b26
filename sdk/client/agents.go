package client

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"iter"
	"net/http"
	"net/url"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// Registered is the answer to a registration.
type Registered struct {
	api.Agent
	// Created is false where the same registration had already been made.
	Created bool `json:"-"`
}

// Register registers an agent. It needs an enroller. With the agent's private key it fills in the public
// key and the proof; with a nil key, registration must hold the public key. Repeating it is harmless.
func (c *Client) Register(ctx context.Context, registration api.Registration, key crypto.Signer) (*Registered, error) {
	r := request{method: http.MethodPost, path: "/v1/agents", body: registration, repeat: harmless}
	if key != nil {
		r.sign = func(r *request) (err error) {
			if registration.PublicKey, _, err = publicJWK(key.Public()); err != nil {
				return err
			}
			registration.Proof, err = c.assert(ctx, key, registration.AgentID, r.path, "")
			r.body = registration
			return err
		}
	}
	return c.admitted(ctx, r)
}

// admitted sends a request that may make an agent.
func (c *Client) admitted(ctx context.Context, r request) (*Registered, error) {
	body, status, err := c.do(ctx, r)
	if err != nil {
		return nil, err
	}
	agent, err := decode[api.Agent](c, body, status)
	if err != nil {
		return nil, err
	}
	return &Registered{*agent, status == http.StatusCreated}, nil
}

func publicJWK(key crypto.PublicKey) (jwk []byte, thumbprint string, err error) {
	public, err := jose.NewPublicKey(key)
	if err != nil {
		return nil, "", err
	}
	jwk, err = strictjson.Marshal(public.JWK())
	return jwk, public.Thumbprint(), err
}

// agentPath leaves a valid id as it is. An empty one must not turn into the route that lists agents.
func agentPath(id string) string { return "/v1/agents/" + url.PathEscape(cmp.Or(id, " ")) }

// Agent returns an agent's record.
func (c *Client) Agent(ctx context.Context, id string) (*api.Agent, error) {
	return call[api.Agent](ctx, c, request{path: agentPath(id)})
}

// AID returns an agent's identity document, as it was signed.
func (c *Client) AID(ctx context.Context, id string) ([]byte, error) {
	aid, _, err := c.do(ctx, request{path: agentPath(id) + "/aid"})
	return aid, err
}

// Agents yields the agents that match filter, by id. It needs a reader. An error ends the sequence.
func (c *Client) Agents(ctx context.Context, filter api.AgentFilter) iter.Seq2[api.Agent, error] {
	return pages(ctx, c, "/v1/agents", agentQuery(filter), func(l *api.AgentList) ([]api.Agent, string) { return l.Agents, l.NextCursor })
}

// CountAgents counts the agents that match filter. It needs a reader.
func (c *Client) CountAgents(ctx context.Context, filter api.AgentFilter) (int64, error) {
	query := queryOf(agentQuery(filter))
	query.Set("limit", "1")
	query.Set("count", "true")
	list, err := call[api.AgentList](ctx, c, request{path: "/v1/agents", query: query})
	if err != nil {
		return 0, err
	}
	if list.Count == nil {
		return 0, errors.New("the answer has no count: check that the URL is a registry's")
	}
	return *list.Count, nil
}

func agentQuery(filter api.AgentFilter) map[string]string {
	query := map[string]string{
		"status": string(filter.Status), "prefix": filter.Prefix, "operator": filter.Operator, "registered_by": filter.RegisteredBy,
		"signing_key": filter.SigningKey, "expires_before": queryTime(filter.ExpiresBefore), "workload": filter.Workload, "rule": filter.Rule,
		"search": filter.Search, "capability": filter.Capability,
	}
	if filter.Unvouched {
		query["unvouched"] = "true"
	}
	return query
}

// AgentKeys yields every key that an agent ever had, oldest first. Its record has only the latest.
func (c *Client) AgentKeys(ctx context.Context, id string) iter.Seq2[api.AgentKey, error] {
	return pages(ctx, c, agentPath(id)+"/keys", nil, func(l *api.AgentKeyList) ([]api.AgentKey, string) { return l.Keys, l.NextCursor })
}

// CorrectAgent issues an AID with the corrections, and supersedes the older ones. It needs an admin or its manager.
func (c *Client) CorrectAgent(ctx context.Context, id string, correction api.Correction) (*api.Agent, error) {
	return call[api.Agent](ctx, c, request{method: http.MethodPatch, path: agentPath(id), body: correction})
}

// RenewAgent issues an AID with new dates, also after the old one expired. It needs an admin or its manager;
// an agent renews its own with Identity.Renew.
func (c *Client) RenewAgent(ctx context.Context, id string) (*api.Agent, error) {
	return call[api.Agent](ctx, c, request{method: http.MethodPost, path: agentPath(id) + "/renew"})
}

// RotateAgentKey gives an agent a new key, and ends the suspension that revoking its key caused.
// What the old key signed passes for another hour, unless the agent is suspended.
// It needs an admin or its manager; an agent rotates its own with Identity.RotateKey.
func (c *Client) RotateAgentKey(ctx context.Context, id string, newKey crypto.PublicKey) (*api.Agent, error) {
	return c.rotateAgentKey(ctx, id, newKey, nil)
}

// ReplaceAgentKey is RotateAgentKey that says whether the old key ends at once, or gets its hour.
func (c *Client) ReplaceAgentKey(ctx context.Context, id string, newKey crypto.PublicKey, endOldKey bool) (*api.Agent, error) {
	return c.rotateAgentKey(ctx, id, newKey, &endOldKey)
}

func (c *Client) rotateAgentKey(ctx context.Context, id string, newKey crypto.PublicKey, endOldKey *bool) (*api.Agent, error) {
	jwk, _, err := publicJWK(newKey)
	if err != nil {
		return nil, err
	}
	return call[api.Agent](ctx, c, request{method: http.MethodPost, path: agentPath(id) + "/rotate-key",
		body: api.KeyRotation{NewPublicKey: jwk, EndOldKey: endOldKey}, repeat: harmless})
}

// SuspendAgent has an agent refused until it is reinstated. It needs an admin or its manager. The reason is not published.
func (c *Client) SuspendAgent(ctx context.Context, id, reason string) (*api.Agent, error) {
	return call[api.Agent](ctx, c, request{method: http.MethodPost, path: agentPath(id) + "/suspend", body: api.Reason{Reason: reason}})
}

// SuspendAgents is SuspendAgent for all that match. It takes as long as ctx allows, and the registry finishes it even if the call ends.
func (c *Client) SuspendAgents(ctx context.Context, suspension api.Suspension) (*api.Suspended, error) {
	return call[api.Suspended](ctx, c, request{method: http.MethodPost, path: "/v1/suspend", body: suspension,
		repeat: repeatWith(suspension.Expect), patient: true})
}

// ReinstateAgent ends a suspension. It needs an admin or its manager.
func (c *Client) ReinstateAgent(ctx context.Context, id, reason string) (*api.Agent, error) {
	return call[api.Agent](ctx, c, request{method: http.MethodPost, path: agentPath(id) + "/reinstate", body: api.Reason{Reason: reason}})
}
