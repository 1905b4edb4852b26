package agents

import (
	"cmp"
	"errors"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// A manager can take trust away from any agent under its prefix: suspend it, or revoke it or its key.
// It can give trust (a new AID, a new key, the end of a suspension) only to one that it could have registered.

// checkReach keeps a manager to the ids under its prefix. field says where the request has the id.
func checkReach(actor journal.Actor, field, id string) error {
	if !journal.IsManager(actor) {
		return nil
	}
	return checkPrefix(actor.Credential, field, id)
}

// checkManaged refuses a manager an agent whose AID says more than the manager may.
func (s *Service) checkManaged(actor journal.Actor, a *store.Agent) error {
	if !journal.IsManager(actor) {
		return nil
	}
	if a.Unvouched { // a manager's word for it could undo an admin's revocation
		return MayIssue(a, s.Clock.Now())
	}
	aid, err := s.Claims(a)
	if err != nil {
		return err
	}
	if checkClaims(actor.Credential, aid.Operator, aid.Capabilities) != nil {
		return refusal.New(refusal.Forbidden, "outside_grant",
			"the agent %s has a capability or an operator that this credential may not give, so the credential can only suspend or revoke it: ask an admin", a.ID)
	}
	return nil
}

// checkRuleManaged is checkManaged for what an instance's rule gives. The instance may have asked for less this time,
// and yet hold an earlier AID with all of it, or ask for that next. Only a correction bounds both.
func checkRuleManaged(tx *store.Tx, actor journal.Actor, a *store.Agent) error {
	if !journal.IsManager(actor) || a.Rule() == "" {
		return nil
	}
	if _, err := tx.Revocation(aip.EntryID{List: aip.SupersededAIDs, ID: a.ID}); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	rule, err := tx.TrustRule(a.Rule())
	if errors.Is(err, store.ErrNotFound) || (err == nil && checkClaims(actor.Credential, rule.Operator, rule.Capabilities) != nil) {
		return refusal.New(refusal.Forbidden, "outside_grant", "the rule of %s is gone, or gives more than this credential may: ask an admin", a.ID)
	}
	return err
}

// checkCorrection keeps what a manager corrects within what it could register.
func checkCorrection(actor journal.Actor, corrected *aip.AID) error {
	if !journal.IsManager(actor) {
		return nil
	}
	return checkClaims(actor.Credential, corrected.Operator, corrected.Capabilities)
}

// checkGrant keeps a registration within what its credential allows.
func checkGrant(c *api.Credential, req api.Registration) error {
	if err := cmp.Or(checkPrefix(c, "agent_id", req.AgentID), checkClaims(c, req.Operator, req.Capabilities)); err != nil {
		return err
	}
	if c.RequireAAP && req.AAPAttestation == "" {
		return refusal.New(refusal.Forbidden, "attestation_required", "aap_attestation is required with this credential: pass a challenge, with `registryctl aap prove`")
	}
	return nil
}

func checkPrefix(c *api.Credential, field, id string) error {
	if !strings.HasPrefix(strings.ToLower(id), strings.ToLower(c.AgentPrefix)) {
		return refusal.New(refusal.Forbidden, "outside_grant", "%s must start with %q for this credential", field, c.AgentPrefix)
	}
	return nil
}

// checkClaims refuses an operator or a capability that c may not put in an AID.
func checkClaims(c *api.Credential, operator string, capabilities []string) error {
	if c.Role != api.RoleAdmin && operator != "" && operator != c.Operator {
		return refusal.New(refusal.Forbidden, "outside_grant", "operator must be this credential's own (%q), or be left out", c.Operator)
	}
	for _, capability := range capabilities {
		if c.Capabilities != nil && !aip.Covers(c.Capabilities, capability) {
			return refusal.New(refusal.Forbidden, "outside_grant", "capabilities holds %q, which this credential may not give: remove it, or use another credential", capability)
		}
	}
	return nil
}
