package registry

import (
	"cmp"
	"context"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// A registration is a request that has passed every check that needs no lock. Only checkRegistration makes one.
type registration struct {
	actor    Actor
	aid      aip.AID
	agent    store.Agent
	proof    aip.Nonce // fresh, since a key that has no owner has spent nothing
	keys     *keyring  // the one that signed agent.AID
	newcomer *store.Newcomer

	attestation string // the ticket of its AAP handle, if it has one

	repeats *store.Agent // set by admit if this same request was committed before
}

// Register signs an AID for a new agent, and records it. created is false for a repeat of a committed request.
func (r *Registry) Register(ctx context.Context, actor Actor, req api.Registration) (_ api.Agent, created bool, err error) {
	reg, err := r.checkRegistration(actor, req)
	if err != nil {
		return api.Agent{}, false, err
	}
	if reg.attestation != "" {
		if err := r.readAttestation(ctx, reg); err != nil {
			return api.Agent{}, false, err
		}
	}
	err = r.retryStale(ctx, func() error {
		if len(r.normal) == cap(r.normal) {
			return store.ErrBusy // before the signature is paid for
		}
		reg.keys = r.view().keys
		if err := setAID(&reg.agent, &reg.aid, reg.keys, r.signer(ctx, reg.keys, aip.PurposeRoot)); err != nil {
			return err
		}
		event := actor.event(EventAgentRegistered, reg.agent.ID, "")
		event.AIDHash = hashAID(reg.agent.AID)
		reg.newcomer = store.NewNewcomer(&reg.agent, event, reg.proof)
		return r.submit(r.normal, &job{ctx: ctx, registration: reg})
	})
	if err != nil {
		return api.Agent{}, false, err
	}
	record, err := r.freshRecord(ctx, cmp.Or(reg.repeats, &reg.agent))
	return record, reg.repeats == nil, err
}

func (r *Registry) checkRegistration(actor Actor, req api.Registration) (*registration, error) {
	if !aip.ValidAgentID(req.AgentID) {
		return nil, invalid("agent_id must be 1 to 256 letters, digits and . _ : @ -, starting with a letter or digit")
	}
	if err := checkNoCredential("agent_id", req.AgentID); err != nil {
		return nil, err
	}
	key, err := checkPublicKey("public_key", req.PublicKey)
	if err != nil {
		return nil, err
	}
	if req.KeyAlgorithm != "" && req.KeyAlgorithm != key.Algorithm() {
		return nil, invalid("key_algorithm does not match public_key, which is %s: correct it, or leave it out", key.Algorithm())
	}
	capabilities, err := checkCapabilities(req.Capabilities)
	if err != nil {
		return nil, err
	}
	if err := checkDescription(&req.Description); err != nil {
		return nil, err
	}
	if err := checkGrant(actor.Credential, req); err != nil {
		return nil, err
	}
	reg := &registration{actor: actor, aid: aip.AID{AgentID: req.AgentID, PublicKey: key.PEM(), KeyAlgorithm: key.Algorithm(),
		Capabilities: capabilities, Description: req.Description}}
	// Hashed before the dates go in, so that the same request has the same hash on any day.
	asked, err := strictjson.Marshal(&reg.aid)
	if err != nil {
		return nil, err
	}
	if req.AAPAttestation != "" {
		// The handle itself is left out, so that a repeat may bring a newer one.
		reg.attestation, asked = attestationTicket(req.AAPAttestation), append(asked, "attested"...)
	}
	hash, now := sha256.Sum256(asked), r.clock.Seconds()
	reg.aid.Issuer, reg.aid.Revision, reg.aid.IssuedAt, reg.aid.ExpiresAt = r.identity.Issuer, 1, now, now.Add(r.config.AIDTTL)
	reg.agent = store.Agent{ID: req.AgentID, Status: api.AgentActive, Keys: []api.AgentKey{newAgentKey(key, now)},
		RegisteredBy: actor.Credential.ID, RequestHash: hash[:]}
	proof, err := r.checkProof(req.Proof, r.config.RequireKeyProof, req.AgentID, key, "/v1/agents")
	if proof != nil {
		reg.proof = proof.Nonce
	}
	return reg, err
}

func newAgentKey(key aip.PublicKey, now time.Time) api.AgentKey {
	return api.AgentKey{Thumbprint: key.Thumbprint(), PublicKey: key.JWK(), Status: aip.StatusActive, ValidFrom: now}
}

// checkGrant keeps a registration within what its credential allows.
func checkGrant(c *api.Credential, req api.Registration) error {
	if !strings.HasPrefix(strings.ToLower(req.AgentID), strings.ToLower(c.AgentPrefix)) {
		return refuse(Forbidden, "outside_grant", "agent_id must start with %q for this credential", c.AgentPrefix)
	}
	if c.Role != api.RoleAdmin && req.Operator != "" && req.Operator != c.Operator {
		return refuse(Forbidden, "outside_grant", "operator must be this credential's own (%q), or be left out", c.Operator)
	}
	if c.RequireAAP && req.AAPAttestation == "" {
		return refuse(Forbidden, "attestation_required", "aap_attestation is required with this credential: pass a challenge, with `registryctl aap prove`")
	}
	for _, capability := range req.Capabilities {
		if c.Capabilities != nil && !aip.Covers(c.Capabilities, capability) {
			return refuse(Forbidden, "outside_grant", "capabilities holds %q, which this credential may not give: remove it, or use another credential", capability)
		}
	}
	return nil
}
