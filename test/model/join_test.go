package model

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/issuertest"
)

// The steps of trust rules, instances and workloads.

const platformURL = "https://platform.test"

var (
	platformKey = issuertest.NewKey("platform", "EdDSA")
	workloads   = []string{"ci.a", "ci.b"}
)

// changeRule adds the one rule, or deletes it. It has the issuer's key, so nothing is fetched.
func (w *world) changeRule() {
	if w.m.instanceLife > 0 {
		_, err := w.registry.DeleteTrustRule(w.Context(), w.admin, "ci")
		w.expect("delete the rule", true, err)
		w.m.instanceLife = 0
		return
	}
	_, _, err := w.registry.AddTrustRule(w.Context(), w.admin, api.TrustRule{Name: "ci", Grants: api.GrantsAgent, Issuer: platformURL,
		JWKS: issuertest.JWKS(platformKey), Claims: map[string]json.RawMessage{"/tenant": []byte("1")}, Workload: "ci.{/job}", Capabilities: []string{"*"}})
	w.expect("add the rule", true, err)
	w.m.instanceLife = min(time.Hour, w.config.AIDTTL)
}

func (w *world) joinWith(h holder, token string) (api.Agent, error) {
	proof := w.assertion(holder{id: h.thumbprint(), private: h.private}, registry.JoinRoute, "")
	record, _, err := w.registry.Join(w.Context(), registry.Actor{}, api.Join{Rule: "ci", IdentityToken: token, PublicKey: h.pem(), Proof: proof})
	return record, err
}

// join is by a new key, by an instance that renews, or by one that a restore lost.
func (w *world) join() {
	if w.m.instanceLife == 0 && choose(w, "with a rule", true, true, true, false) {
		w.changeRule()
	}
	h := w.newHolder(choose(w, "workload", workloads...) + "@")
	if len(w.instances) == 4 || (len(w.instances) > 0 && w.either("again")) {
		h = choose(w, "instance", w.instances...)
	}
	workload, _, _ := strings.Cut(h.id, "@")
	token := platformKey.Sign(nil, issuertest.Members{"iss": platformURL, "aud": w.config.PublicURL, "tenant": 1,
		"job": strings.TrimPrefix(workload, "ci."), "exp": w.m.now.Add(time.Minute).Unix(), "jti": h.thumbprint()})
	record, err := w.joinWith(h, token)
	if !w.expect(fmt.Sprint(h.name, " joins ", workload), w.m.mayJoin(h.id, h.thumbprint(), workload), err) {
		return
	}
	if h.id != record.AgentID {
		h.id = record.AgentID
		w.instances = append(w.instances, h)
		w.holders = append(w.holders, h)
	}
	if w.m.agents[h.id] == nil {
		w.m.agents[h.id] = &agent{keys: []agentKey{{id: h.thumbprint()}}, workload: workload}
	}
	a := w.m.agents[h.id]
	w.newAID(a, false)
	a.joined(w.m.now.Add(min(w.m.instanceLife, w.config.AIDTTL)))
	w.keep(record)

	_, err = w.joinWith(w.newHolder(""), token)
	w.expect("a second key joins with that token", false, err)
}

func (w *world) revokeWorkload() {
	workload := choose(w, "workload", workloads...)
	hasInstance := slices.ContainsFunc(w.instances, func(h holder) bool { return w.m.agents[h.id] != nil && w.m.agents[h.id].workload == workload })
	if w.revoke(workload, "", w.m.instanceLife > 0 || hasInstance, api.Revoke{Type: api.RevokeWorkload, Target: workload}) {
		w.noteInstancesRevoked(workload)
	}
}

func (w *world) noteInstancesRevoked(workload string) {
	for id, a := range w.m.agents {
		if a.workload == workload && a.mayBeOver && !a.over { // it holds nothing valid, so either is right
			record, err := w.registry.Agent(w.Context(), id)
			w.ok(err)
			a.over = record.Status == api.AgentExpired
		}
	}
	w.m.revokeWorkload(workload)
}

func (w *world) allowWorkload() {
	workload := choose(w, "revoked workload", slices.DeleteFunc(slices.Clone(workloads), func(name string) bool { return !w.m.ended[everyInstance(name)] })...)
	_, err := w.registry.AllowWorkload(w.Context(), w.admin, workload, "")
	w.expect("allow "+workload, true, err)
	w.noteInstancesRevoked(workload) // any that the revocation missed, such as one that was over and has been suspended since
	delete(w.m.ended, everyInstance(workload))
}

// everyID returns the ids that can be registered, and those of all instances so far.
func (w *world) everyID() []string {
	ids := slices.Clone(w.ids)
	for _, h := range w.instances {
		ids = append(ids, h.id)
	}
	return ids
}
