package coretest

import (
	"crypto"
	"encoding/json"
	"fmt"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// Audience is the service that tests ask tokens for.
const Audience = "https://tools.example.com"

// A Holder has an id and one private key.
type Holder struct {
	ID     string
	Key    crypto.Signer
	Public jose.PublicKey
	Record api.Agent // as it was registered
}

// NewHolder makes a key, of Ed25519 unless another algorithm is given.
func NewHolder(id string, algorithm ...aip.Algorithm) Holder {
	key, _ := jose.Generate(append(algorithm, aip.Ed25519)[0])
	public, _ := jose.NewPublicKey(key.Public())
	return Holder{ID: id, Key: key, Public: public}
}

// PEM returns the public key as a request's member.
func (h Holder) PEM() json.RawMessage { return fmt.Appendf(nil, "%q", h.Public.PEM()) }

// Thumbprint returns the key's.
func (h Holder) Thumbprint() string { return h.Public.Thumbprint() }

// Registration returns a request to register h.
func (h Holder) Registration(capabilities ...string) api.Registration {
	return api.Registration{AgentID: h.ID, PublicKey: h.PEM(), Capabilities: capabilities}
}

// NewAgent has the admin register an agent with a new key.
func (r *Replica) NewAgent(id string, capabilities ...string) Holder {
	r.T.Helper()
	h := NewHolder(id)
	record, created, err := r.Register(r.T.Context(), r.Admin, h.Registration(capabilities...))
	r.OK(err)
	r.Is("created", created, true)
	h.Record = record
	return h
}

// Record returns an agent's.
func (r *Replica) Record(id string) api.Agent {
	r.T.Helper()
	record, err := r.Agent(r.T.Context(), id)
	r.OK(err)
	return record
}

// Assertion has h sign one for a route. newKey is empty but for a rotation.
func (r *Replica) Assertion(h Holder, route, newKey string) string {
	r.T.Helper()
	assertion, err := aip.NewAssertion(h.Key, h.ID, r.Options.PublicURL+route, newKey, r.Options.Now())
	r.OK(err)
	return assertion
}

// Actor returns whoever presents an assertion.
func (r *Replica) Actor(assertion string) registry.Actor {
	r.T.Helper()
	actor, err := registry.AgentActor(assertion)
	r.OK(err)
	return actor
}

// RenewAs has an agent renew its own AID.
func (r *Replica) RenewAs(h Holder) (api.Agent, error) {
	return r.Renew(r.T.Context(), r.Actor(r.Assertion(h, "/v1/agents/"+h.ID+"/renew", "")), h.ID)
}

// RotateAs has an agent move to another key by itself.
func (r *Replica) RotateAs(from, to Holder) (api.Agent, error) {
	route := "/v1/agents/" + from.ID + "/rotate-key"
	req := api.KeyRotation{NewPublicKey: to.PEM(), Proof: r.Assertion(to, route, "")}
	return r.RotateAgentKey(r.T.Context(), r.Actor(r.Assertion(from, route, to.Thumbprint())), from.ID, req)
}

// SetKey has the admin give h's agent h's key. endOldKey may be nil.
func (r *Replica) SetKey(h Holder, endOldKey *bool) (api.Agent, error) {
	return r.RotateAgentKey(r.T.Context(), r.Admin, h.ID, api.KeyRotation{NewPublicKey: h.PEM(), EndOldKey: endOldKey})
}

// End has the admin revoke something.
func (r *Replica) End(kind, target string) api.Revoked {
	r.T.Helper()
	revoked, err := r.Revoke(r.T.Context(), r.Admin, api.Revoke{Type: kind, Target: target})
	r.OK(err)
	return revoked
}

// AskToken sends a good token request, after any edits.
func (r *Replica) AskToken(h Holder, edits ...func(*registry.TokenRequest)) (api.TokenResponse, error) {
	req := registry.TokenRequest{Audience: Audience, Assertion: r.Assertion(h, registry.TokenRoute, "")}
	for _, edit := range edits {
		edit(&req)
	}
	return r.IssueToken(r.T.Context(), req)
}

// Token is AskToken that must succeed.
func (r *Replica) Token(h Holder, edits ...func(*registry.TokenRequest)) string {
	r.T.Helper()
	response, err := r.AskToken(h, edits...)
	r.OK(err)
	return response.AccessToken
}

// Claims reads a token without checking it.
func (r *Replica) Claims(token string) (claims aip.Token) {
	r.T.Helper()
	jwt, err := jose.ParseJWT(token)
	r.OK(err)
	r.OK(strictjson.Unmarshal(jwt.Payload, &claims))
	return claims
}

// Judge returns "valid", or the word of the refusal.
func (r *Replica) Judge(req api.Verify) string {
	r.T.Helper()
	verdict, err := r.Verify(r.T.Context(), req)
	r.OK(err)
	if verdict.Valid {
		return "valid"
	}
	return string(verdict.Error)
}

// JudgeAID is Judge for an AID.
func (r *Replica) JudgeAID(aid []byte) string {
	r.T.Helper()
	return r.Judge(api.Verify{AID: aid})
}

// JudgeToken is Judge for a token, which it does not spend.
func (r *Replica) JudgeToken(token string) string {
	r.T.Helper()
	return r.Judge(api.Verify{Token: token, Audience: Audience, Reuse: true})
}

// Trust returns the replica's JWKS, ready to verify with.
func (r *Replica) Trust() aip.Trust {
	r.T.Helper()
	jwks, err := r.JWKS("")
	r.OK(err)
	keys, err := aip.ParseKeySet(jwks.Body)
	r.OK(err)
	return aip.Trust{Keys: keys}
}

// List returns the changes after since, or the full list, once its signature is checked.
func (r *Replica) List(since int64) *aip.List {
	r.T.Helper()
	document, err := r.RevocationList(r.T.Context(), since)
	r.OK(err)
	list, err := r.Trust().VerifyList(document.Body, r.Options.Now())
	r.OK(err)
	return list
}

// Listed returns an entry's reason, or nothing if the list lacks it.
func (r *Replica) Listed(list aip.ListName, id string) string {
	r.T.Helper()
	for entry := range r.List(registry.FullList).All() {
		if entry.List == list && entry.ID == id {
			return entry.Reason
		}
	}
	return ""
}
