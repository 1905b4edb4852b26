package model

import (
	"maps"
	"slices"
	"time"
)

// This file is the model: who is trusted, as the manual says it. It imports nothing of the project,
// and knows no revision, no list and no clean-up. What it has ended stays ended, unless a restore forgets it.

// A paper is an AID, a token or a certificate that was once issued.
type paper struct {
	agent, key, signer string
	// serial orders the AIDs of all agents, and a token has its AID's.
	serial  int
	expires time.Time
	// tags are what else can end it: a token's nonce, session, user and delegation.
	tags []string
	// parent is the token that was exchanged for this one.
	parent *paper
}

type keyState int

const (
	current keyState = iota
	inGrace
	retired
	revoked
)

type agentKey struct {
	id        string
	state     keyState
	rotatedAt time.Time
}

type agent struct {
	keys    []agentKey // the current one last
	serial  int        // of its current AID
	expires time.Time

	narrowed      bool // it has the capability read, and no longer *
	revoked, held bool
	unvouched     bool // a restore has said so
	mustCorrect   bool // a restore brought back an AID that had been corrected

	// For an instance.
	workload   string
	lastExpiry time.Time // of all its AIDs
	over       bool      // it has left the lists, so a revocation in bulk passes it over
	mayBeOver  bool      // a wrong clock had it leave them just after it expired, and any change brings it back
}

func (a *agent) key() *agentKey  { return &a.keys[len(a.keys)-1] }
func (a *agent) suspended() bool { return a.held || a.key().state == revoked }

func (a *agent) joined(expires time.Time) {
	a.expires = expires
	a.over = false
	a.mayBeOver = false
	if expires.After(a.lastExpiry) {
		a.lastExpiry = expires
	}
}

// everyInstance is the tag of all that a workload's instances hold. Alone among tags, an admin can bring it back.
func everyInstance(workload string) string { return workload + "@*" }

type model struct {
	now    time.Time
	agents map[string]*agent
	// ended holds keys, signing keys, tags, and the ids of revoked agents that a restore lost.
	ended map[string]bool
	// below holds, for each agent, the serial under which its AIDs are superseded.
	below map[string]int
	// instanceLife is the trust rule's ttl, or zero while there is no rule.
	instanceLife time.Duration
	// loginRule says that the rule exists under which people sign in.
	loginRule bool
	// ca says that the certificate authority is on.
	ca bool
}

func newModel(now time.Time) *model {
	return &model{now: now, agents: map[string]*agent{}, ended: map[string]bool{}, below: map[string]int{}}
}

func (m *model) clone() *model {
	c := &model{now: m.now, agents: map[string]*agent{}, ended: maps.Clone(m.ended), below: maps.Clone(m.below), instanceLife: m.instanceLife}
	c.loginRule = m.loginRule
	c.ca = m.ca
	for id, a := range m.agents {
		c.agents[id] = new(*a)
		c.agents[id].keys = slices.Clone(a.keys)
	}
	return c
}

// stolen names a signing key that was revoked.
func stolen(kid string) string { return "revoked " + kid }

// chain returns the agents that a token has passed through.
func (p *paper) chain() []string {
	if p == nil {
		return nil
	}
	return append(p.parent.chain(), p.agent)
}

// stands reports whether nobody has ended a paper.
func (m *model) stands(p paper) bool {
	if a := m.agents[p.agent]; a != nil && (a.revoked || a.suspended()) {
		return false
	}
	if p.parent != nil {
		parent := *p.parent
		parent.signer = stolen(parent.signer) // a key that only retires takes nothing from what was exchanged in time
		if !m.stands(parent) {
			return false
		}
	}
	ended := func(name string) bool { return m.ended[name] }
	return p.serial >= m.below[p.agent] && !slices.ContainsFunc(append([]string{p.agent, p.key, p.signer}, p.tags...), ended)
}

func (m *model) trusts(p paper, at time.Time) bool { return at.Before(p.expires) && m.stands(p) }

func (m *model) status(id string) string {
	switch a := m.agents[id]; {
	case a.revoked:
		return "revoked"
	case a.suspended():
		return "suspended"
	case !m.now.Before(a.expires):
		return "expired"
	}
	return "active"
}

// mayGiveUp reports whether an agent can retire, or revoke a token of its own.
func (m *model) mayGiveUp(id string) bool {
	a := m.agents[id]
	return a != nil && m.status(id) == "active" && !a.unvouched
}

// mayAct reports whether an agent can get a token or a new AID by itself.
func (m *model) mayAct(id string) bool { return m.mayGiveUp(id) && !m.agents[id].mustCorrect }

// managerEnds reports whether the manager can suspend or revoke an agent. Its prefix is Agent-1.
func (m *model) managerEnds(id string) bool { return id == "agent-1" && m.agents[id] != nil }

// managerGives reports whether the manager can renew, correct or reinstate an agent, or set its key. Its ceiling is read.
func (m *model) managerGives(id string) bool {
	return m.managerEnds(id) && m.agents[id].narrowed && !m.agents[id].unvouched
}

// mayJoin reports whether a key with a good identity token gets an AID.
func (m *model) mayJoin(id, key, workload string) bool {
	if a := m.agents[id]; a != nil && (a.revoked || a.suspended() || a.unvouched || a.mustCorrect) {
		return false
	}
	return m.instanceLife > 0 && !m.ended[everyInstance(workload)] && !m.ended[id] && !m.ended[key]
}

func (m *model) revokeWorkload(workload string) {
	m.ended[everyInstance(workload)] = true
	for _, a := range m.agents {
		a.revoked = a.revoked || (a.workload == workload && !a.over)
	}
}

// trustsKey reports whether a request that the key signs now passes.
func (m *model) trustsKey(key string) bool {
	id, i := m.owner(key)
	return m.mayAct(id) && m.agents[id].keys[i].state <= inGrace
}

func (m *model) owner(key string) (id string, index int) {
	for id, a := range m.agents {
		if i := slices.IndexFunc(a.keys, func(k agentKey) bool { return k.id == key }); i >= 0 {
			return id, i
		}
	}
	return "", 0
}

// setClock ends each grace that is over, or that began in what is now the future.
func (m *model) setClock(now time.Time) {
	m.now = now
	for _, a := range m.agents {
		a.revoked = a.revoked || (a.over && now.Before(a.lastExpiry)) // a wrong clock ended it
		a.mayBeOver = (a.mayBeOver || a.over) && !a.suspended()
		a.over = a.workload != "" && !a.suspended() && now.Sub(a.lastExpiry) > 15*time.Minute
		for i, k := range a.keys {
			if k.state == inGrace && (now.Sub(k.rotatedAt) >= time.Hour || k.rotatedAt.Sub(now) > 30*time.Minute) {
				m.endKey(&a.keys[i], retired)
			}
		}
	}
}

func (m *model) endKey(k *agentKey, state keyState) {
	k.state = max(k.state, state)
	m.ended[k.id] = true
}

func (m *model) rotate(id, key string, endOld bool) {
	a := m.agents[id]
	old := a.key()
	if old.state == current {
		old.state = inGrace
		old.rotatedAt = m.now
	}
	a.keys = append(a.keys, agentKey{id: key})
	if endOld || old.state == revoked {
		m.endOldKeys(a)
		m.below[id] = a.serial // nothing from before passes, even under a key that a restore lost
	}
}

func (m *model) endOldKeys(a *agent) {
	m.endKey(&a.keys[len(a.keys)-2], revoked)
	m.endGraces(a.keys)
}

func (m *model) endGraces(keys []agentKey) {
	for i := range keys {
		if keys[i].state == inGrace {
			m.endKey(&keys[i], revoked)
		}
	}
}

// revokeKey also ends the keys that a thief could have rotated to, and the older ones that still pass.
func (m *model) revokeKey(key string) {
	id, at := m.owner(key)
	if id == "" {
		m.ended[key] = true
		return
	}
	keys := m.agents[id].keys
	m.endGraces(keys[:at])
	for i := at; i < len(keys) && keys[i].state != revoked; i++ {
		m.endKey(&keys[i], revoked)
	}
}

// A savedEntry is a line of the list that an operator saved.
type savedEntry struct {
	list, name, reason string
	news               bool // for superseded_aids: the backup does not know of this correction
}

// apply adds a saved entry to the model of a backup. saved is the model of when the list was saved.
func (m *model) apply(e savedEntry, saved *model) {
	a := m.agents[e.name]
	switch {
	case e.list == "revoked_agent_keys":
		m.ended[e.name] = true
		if id, i := m.owner(e.name); id != "" {
			key := &m.agents[id].keys[i]
			if e.reason == "key_rotated" && key.state != current {
				m.endKey(key, retired)
			} else {
				m.endKey(key, revoked)
			}
		}
	case e.list == "revoked_keys":
		m.ended[e.name] = true
		m.ended[stolen(e.name)] = true
	case a == nil:
		m.ended[e.name] = true
	case e.list == "superseded_aids":
		m.below[e.name] = max(m.below[e.name], saved.below[e.name])
		a.held = a.held || e.news
		a.mustCorrect = a.mustCorrect || e.news
	case e.reason == "suspended":
		a.held = a.held || !a.suspended()
	default:
		a.revoked = true
	}
}
