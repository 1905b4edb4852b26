package model

import (
	"fmt"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// The steps that end something.

var delegationIDs = []string{"del_a", "del_b", "del_c"}

// delegationLife is short, so that an entry which its issuer asked for soon leaves the list.
const delegationLife = 10 * time.Minute

func (w *world) delegation(id, agentID string) []byte {
	grant := aaip.Grant{ID: id, Issuer: aaip.Identity{ID: w.user.id}, Subject: aaip.Identity{ID: agentID},
		Scope: []string{"read"}, ExpiresAt: w.m.now.Add(delegationLife)}
	document, err := grant.Sign(w.user.private, w.m.now)
	w.ok(err)
	return document
}

func (w *world) tokens() []*document {
	return slices.DeleteFunc(slices.Clone(w.issued), func(d *document) bool { return d.token == "" })
}

// revoke reports whether the revocation was acknowledged, which it must be if the registry knows the target
// and the role allows it. owner is the target's agent, where the registry can tell.
func (w *world) revoke(what, owner string, known bool, req api.Revoke) bool {
	actor, may := w.operator(w.m.managerEnds(owner))
	_, err := w.registry.Revoke(w.Context(), actor, req)
	if !known && err != nil && registry.Explain(err).Kind == registry.NotFound {
		return false // a lost target is taken only for as long as what it holds may be valid
	}
	return w.expect("revoke "+what, may, err)
}

func (w *world) revokeAgent() {
	id := choose(w, "key of the agent", w.holders...).id
	a := w.m.agents[id]
	req := api.Revoke{Type: api.RevokeAgent, Target: id, Lost: a == nil}
	if a != nil && a.workload == "" && w.either("in bulk") {
		req = api.Revoke{Type: api.RevokeAgents, Prefix: id, RegisteredBy: "admin", Search: choose(w, "by a search too", "", id)}
	}
	switch {
	case !w.revoke(id, id, a != nil, req):
	case a != nil:
		a.revoked = true
	default:
		w.m.ended[id] = true
	}
}

func (w *world) revokeKey() {
	h := choose(w, "key", w.holders...)
	owner, _ := w.m.owner(h.thumbprint())
	if w.revoke(h.name, owner, owner != "", api.Revoke{Type: api.RevokeAgentKey, Target: h.thumbprint(), Lost: owner == ""}) {
		w.m.revokeKey(h.thumbprint())
	}
}

func (w *world) revokeToken() {
	tokens := w.tokens()
	slices.Reverse(tokens) // the newest is the likeliest to be valid still
	d := choose(w, "token", tokens...)
	req := choose(w, "its session", api.Revoke{Type: api.RevokeToken, Target: d.nonce}, api.Revoke{Type: api.RevokeSession, Target: d.session})
	if w.revoke("the "+req.Type+" of "+d.name, "", true, req) {
		w.m.ended[req.Target] = true
	}
}

func (w *world) revokeGrant() {
	id := choose(w, "delegation", delegationIDs...)
	switch choose(w, "who revokes what", "admin", "user", "admin", "user", "admin, the user") {
	case "admin":
		if !w.revoke(id, "", true, api.Revoke{Type: api.RevokeDelegation, Target: id}) {
			return
		}
	case "user":
		if w.m.ended[w.userRef] {
			return
		}
		signer := holder{id: w.userRef, private: w.user.private}
		_, err := w.registry.RevokeOwn(w.Context(), registry.Actor{}, w.assertion(signer, registry.RevokeOwnRoute, ""),
			api.RevokeOwn{Delegation: w.delegation(id, "agent-0")})
		w.expect("the user revokes "+id, true, err)
	default:
		id = w.userRef
		if !w.revoke("the user", "", true, api.Revoke{Type: api.RevokeUser, Target: id}) {
			return
		}
	}
	w.m.ended[id] = true
}

func (w *world) signingKeys() []api.Key {
	keys, err := w.registry.Keys(w.Context())
	w.ok(err)
	return keys
}

func (w *world) changeSigner() {
	key := choose(w, "signing key", slices.DeleteFunc(w.signingKeys(), func(k api.Key) bool { return !k.Status.Verifies() })...)
	var err error
	change := choose(w, "change", "rotate", "prepare", "retire", "revoke", "revoke fresh")
	allowed := change != "retire" || key.Status == aip.StatusDeprecated
	switch change {
	case "rotate": // not forced: a spare is ready after a step, whatever a clock did before
		allowed = w.mayRotate(key.Purpose)
		_, err = w.registry.RotateKey(w.Context(), w.admin, api.RotateKey{Purpose: key.Purpose, Force: w.spareIsNew(key.Purpose)})
	case "prepare":
		var spare api.KeyChange
		algorithm := choose(w, "algorithm", aip.Ed25519, aip.P256)
		allowed = key.Purpose != aip.PurposeX509 || algorithm == aip.P256
		spare, err = w.registry.PrepareKey(w.Context(), w.admin, api.PrepareKey{Purpose: key.Purpose, Algorithm: algorithm})
		w.chosen[spare.Kid] = true
	case "retire":
		_, err = w.registry.RetireKey(w.Context(), w.admin, key.Kid, api.RetireKey{Force: true})
	default:
		_, err = w.registry.RevokeKey(w.Context(), w.admin, api.RevokeKey{Kid: key.Kid, Fresh: change == "revoke fresh"})
	}
	done := w.expect(fmt.Sprintf("%s the %s %s key", change, key.Status, key.Purpose), allowed, err)
	if done && change != "rotate" && change != "prepare" {
		w.m.ended[key.Kid] = true
		w.m.ended[stolen(key.Kid)] = change != "retire"
	}
}

// spareIsNew reports whether a spare was made in this very step, as one that was due is.
func (w *world) spareIsNew(purpose aip.Purpose) bool {
	return slices.ContainsFunc(w.signingKeys(), func(k api.Key) bool {
		return k.Purpose == purpose && k.Status == aip.StatusPending && k.CreatedAt.Equal(w.m.now)
	})
}
