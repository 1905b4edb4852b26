package model

import (
	"fmt"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// The steps of an agent's life.

func (w *world) someAgent() (string, *agent) {
	id := choose(w, "agent", slices.DeleteFunc(w.everyID(), func(id string) bool { return w.m.agents[id] == nil })...)
	return id, w.m.agents[id]
}

func (w *world) holderOf(key string) holder {
	return w.holders[slices.IndexFunc(w.holders, func(h holder) bool { return h.thumbprint() == key })]
}

func (w *world) asAgent(a *agent, action, newKey string) registry.Actor {
	h := w.holderOf(a.key().id)
	actor, err := registry.AgentActor(w.assertion(h, "/v1/agents/"+h.id+"/"+action, newKey))
	w.ok(err)
	return actor
}

// operator draws the admin or the manager, and returns whether the role allows the step.
func (w *world) operator(managerMay bool) (actor registry.Actor, may bool) {
	if choose(w, "as the manager", false, false, managerMay, true) {
		w.Log("the manager asks:")
		return w.manager, managerMay
	}
	return w.admin, true
}

// newAID tells the model of an AID that follows all others.
func (w *world) newAID(a *agent, newDates bool) {
	w.serial++
	a.serial = w.serial
	if newDates {
		a.expires = w.m.now.Add(w.config.AIDTTL)
	}
}

// keep remembers an agent's current AID, unless it is known.
func (w *world) keep(record api.Agent) *document {
	if i := slices.IndexFunc(w.issued, func(d *document) bool { return string(d.aid) == string(record.AID) }); i >= 0 {
		return w.issued[i]
	}
	aid, err := aip.ParseAID(record.AID)
	w.ok(err)
	a := w.m.agents[record.AgentID]
	d := &document{aid: record.AID, ahead: w.m.now.After(w.trueTime()),
		name: fmt.Sprintf("AID %d of %s (%s, revision %d)", a.serial, record.AgentID, w.holderOf(a.key().id).name, aid.Revision),
		paper: paper{agent: record.AgentID, key: a.key().id, signer: aid.RegistryKeyID, serial: a.serial, expires: a.expires,
			tags: []string{everyInstance(a.workload)}}}
	w.issued = append(w.issued, d)
	return d
}

func (w *world) register() {
	// A restore frees the id of an agent that it lost.
	id := choose(w, "free id", slices.DeleteFunc(slices.Clone(w.ids), func(id string) bool { return w.m.agents[id] != nil })...)
	lostKeys := slices.DeleteFunc(slices.Clone(w.holders), func(h holder) bool { return h.id != id })
	h := choose(w, "key", append([]holder{w.newHolder(id)}, lostKeys...)...)
	record, _, err := w.registry.Register(w.Context(), w.admin, api.Registration{AgentID: id, PublicKey: h.pem(), Capabilities: []string{"*"}})
	if !w.expect("register "+id+" with "+h.name, !w.m.ended[id] && !w.m.ended[h.thumbprint()], err) {
		return
	}
	if !slices.ContainsFunc(lostKeys, func(lost holder) bool { return lost.name == h.name }) {
		w.holders = append(w.holders, h)
	}
	w.m.agents[id] = &agent{keys: []agentKey{{id: h.thumbprint()}}}
	w.newAID(w.m.agents[id], true)
	w.keep(record)
}

func (w *world) renew() {
	id, a := w.someAgent()
	actor, allowed := w.asAgent(a, "renew", ""), w.m.mayAct(id)
	if w.either("with a credential") {
		actor, allowed = w.operator(w.m.managerGives(id))
		allowed = allowed && !a.revoked && !a.suspended() && !a.unvouched && !a.mustCorrect
	}
	record, err := w.registry.Renew(w.Context(), actor, id)
	if w.expect("renew "+id, allowed && a.workload == "", err) {
		w.newAID(a, true)
		w.keep(record)
	}
}

func (w *world) correct() {
	id, a := w.someAgent()
	actor, may := w.operator(w.m.managerGives(id))
	record, err := w.registry.Correct(w.Context(), actor, id, api.Correction{Capabilities: &[]string{"read"}})
	if w.expect("correct "+id, may && !a.revoked && !a.unvouched, err) {
		w.newAID(a, false)
		a.mustCorrect = false
		a.narrowed = true
		w.m.below[id] = a.serial
		w.keep(record)
	}
}

func (w *world) rotate() {
	id, a := w.someAgent()
	next := w.newHolder(id)
	req := api.KeyRotation{NewPublicKey: next.pem(), Proof: w.assertion(next, "/v1/agents/"+id+"/rotate-key", "")}
	record, err := w.registry.RotateAgentKey(w.Context(), w.asAgent(a, "rotate-key", next.thumbprint()), id, req)
	if w.expect(id+" rotates to "+next.name, w.m.mayAct(id) && a.workload == "", err) {
		w.rotated(record, next, false)
	}
}

func (w *world) rotated(record api.Agent, next holder, endOld bool) {
	w.holders = append(w.holders, next)
	w.newAID(w.m.agents[next.id], true)
	w.m.rotate(next.id, next.thumbprint(), endOld)
	w.keep(record)
}

func (w *world) revision(id string) int64 {
	record, err := w.registry.Agent(w.Context(), id)
	w.ok(err)
	aid, err := aip.ParseAID(record.AID)
	w.ok(err)
	return aid.Revision
}

// setKey is an admin's or a manager's rotation, or its repeat.
func (w *world) setKey() {
	id, a := w.someAgent()
	req := api.KeyRotation{EndOldKey: choose(w, "end_old_key", nil, new(true), new(false))}
	endOld := a.suspended()
	if req.EndOldKey != nil {
		endOld = *req.EndOldKey
	}
	next := w.newHolder(id)
	repeat := len(a.keys) > 1 && a.key().state == current && !a.mustCorrect && choose(w, "repeat", false, false, true)
	if repeat {
		next = w.holderOf(a.key().id)
	}
	req.NewPublicKey = next.pem()
	before := w.revision(id)
	actor, may := w.operator(w.m.managerGives(id))
	record, err := w.registry.RotateAgentKey(w.Context(), actor, id, req)
	what := fmt.Sprintf("give %s %s (ending the old key: %v)", id, next.name, endOld)
	switch {
	case !w.expect(what, may && !a.revoked && !a.unvouched && !a.mustCorrect && a.workload == "", err):
	case !repeat:
		w.rotated(record, next, endOld)
	case endOld:
		w.m.endOldKeys(a)
		if w.revision(id) != before { // after a restore, it takes a new AID to end those of lost keys
			w.newAID(a, false)
			w.m.below[id] = a.serial
			w.keep(record)
		}
		for _, d := range w.issued {
			if d.agent == id && d.key != a.key().id && w.m.trusts(d.paper, w.m.now) {
				w.Fatalf("%s has outlasted the end of the old keys", d.name)
			}
		}
	}
}

func (w *world) suspend() {
	id, a := w.someAgent()
	actor, may := w.operator(w.m.managerEnds(id))
	if a.workload == "" && w.either("in bulk") {
		req := api.Suspension{AgentFilter: api.AgentFilter{Prefix: id, Search: id}, DryRun: true}
		preview, err := w.registry.SuspendMany(w.Context(), actor, req)
		if err == nil {
			req.DryRun = false
			req.Expect = preview.Digest
			_, err = w.registry.SuspendMany(w.Context(), actor, req)
		}
		if w.expect("suspend all that match "+id, may, err) && !a.revoked {
			a.held = true
		}
		return
	}
	_, err := w.registry.Suspend(w.Context(), actor, id, "")
	if w.expect("suspend "+id, may && !a.revoked, err) {
		a.held = true
	}
}

func (w *world) reinstate() {
	id, a := w.someAgent()
	actor, may := w.operator(w.m.managerGives(id))
	_, err := w.registry.Reinstate(w.Context(), actor, id, "")
	if w.expect("reinstate "+id, may && !a.revoked && (a.unvouched || a.key().state != revoked), err) {
		a.held = a.held && a.unvouched // the first only vouches
		a.unvouched = false
	}
}

func (w *world) retire() {
	id, a := w.someAgent()
	_, err := w.registry.Retire(w.Context(), w.asAgent(a, "retire", ""), id)
	if w.expect(id+" retires", a.revoked || w.m.mayGiveUp(id), err) {
		a.revoked = true
	}
}
