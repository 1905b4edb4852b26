package registry

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// A registration is a request that has passed every check that needs no lock. Only checkRegistration makes one.
type registration struct {
	actor Actor
	aid   aip.AID
	agent store.Agent
	proof *store.Spend
	keys  *keyring // the one that signed agent.AID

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
	hash, now := sha256.Sum256(asked), r.now()
	reg.aid.Issuer, reg.aid.Revision, reg.aid.IssuedAt, reg.aid.ExpiresAt = r.identity.Issuer, 1, now, now.Add(r.config.AIDTTL)
	reg.agent = store.Agent{ID: req.AgentID, Status: api.AgentActive, Keys: []api.AgentKey{newAgentKey(key, now)},
		RegisteredBy: actor.Credential.ID, RequestHash: hash[:]}
	reg.proof, err = r.checkProof(req.Proof, r.config.RequireKeyProof, req.AgentID, key, "/v1/agents")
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

// admit decides a batch of registrations under the lock, and writes those that pass. Each gets its own answer.
func admit(tx *store.Tx, jobs []*job) error {
	if len(jobs) == 0 {
		return nil
	}
	claims, credentialIDs := make([]store.Claim, len(jobs)), []string{}
	for i, j := range jobs {
		reg := j.registration
		claims[i] = store.Claim{Thumbprint: reg.agent.Key().Thumbprint, AgentID: reg.agent.ID, Proved: reg.proof != nil}
		if !slices.Contains(credentialIDs, reg.agent.RegisteredBy) {
			credentialIDs = append(credentialIDs, reg.agent.RegisteredBy)
		}
	}
	state, err := tx.Admissions(claims, credentialIDs)
	if err != nil {
		return err
	}
	var (
		agents  []*store.Agent
		granted []store.Claim
		proofs  []store.Spend
	)
	for i, j := range jobs {
		reg := j.registration
		if j.err = reg.decide(tx, state); j.err != nil && (errors.Is(j.err, store.ErrUnavailable) || Explain(j.err).Kind == Internal) {
			return j.err // a statement failed, and the transaction with it
		} else if j.err != nil || reg.repeats != nil {
			continue
		}
		a := &reg.agent
		state.Agents[strings.ToLower(a.ID)], state.Taken[a.Key().Thumbprint] = a, true
		state.Credentials[a.RegisteredBy].Uses++
		recordAID(tx, a, reg.actor.event(EventAgentRegistered, a.ID, ""))
		agents, granted = append(agents, a), append(granted, claims[i])
		if reg.proof != nil {
			proofs = append(proofs, *reg.proof)
		}
	}
	if len(agents) == 0 {
		return nil
	}
	tx.AddAgents(agents)
	tx.ClaimKeys(granted...)
	for _, credential := range state.Credentials {
		tx.SaveUses(credential)
	}
	if len(proofs) > 0 {
		_, err = tx.Spend(proofs...) // fresh, since a key that has no owner has spent nothing
	}
	return err
}

func (reg *registration) decide(tx *store.Tx, state store.Admissions) error {
	a, credential := &reg.agent, state.Credentials[reg.agent.RegisteredBy]
	if err := usable(credential, tx.Now); err != nil {
		return err
	}
	id := strings.ToLower(a.ID)
	existing := state.Agents[id]
	reg.repeats = nil
	switch {
	case state.Revoked[aip.EntryID{List: aip.RevokedAgents, ID: id}] && (existing == nil || existing.Status == api.AgentRevoked):
		return refuse(Conflict, "agent_id_taken", "agent_id %s belongs to a revoked agent, and an id is never reused: choose another", a.ID)
	case state.Revoked[aip.EntryID{List: aip.RevokedAgentKeys, ID: a.Key().Thumbprint}]:
		return errKeyTaken("public_key")
	case existing != nil && bytes.Equal(existing.RequestHash, a.RequestHash):
		reg.repeats = existing
		return nil
	case existing != nil:
		return refuse(Conflict, "agent_id_taken", "agent_id %s is taken (ids ignore case): choose another, or have an admin correct that agent", existing.ID)
	case state.Taken[a.Key().Thumbprint]:
		return errKeyTaken("public_key")
	case credential.MaxUses != nil && credential.Uses >= *credential.MaxUses:
		return refuse(Forbidden, "credential_used_up", "this credential has made all of its %d registrations: ask an admin for another", *credential.MaxUses)
	}
	if err := reg.keys.check(tx); err != nil || reg.attestation == "" {
		return err
	}
	return reg.spendAttestation(tx)
}

func errKeyTaken(field string) error {
	return refuse(Conflict, "key_taken", "%s belongs to an agent or a user already, or was revoked: generate a new key", field)
}
