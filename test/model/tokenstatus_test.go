package model

import (
	"errors"
	"slices"

	"github.com/agentroot/agentroot/registry"
)

// giveUpToken has an agent revoke a token, which is most often its own.
func (w *world) giveUpToken() {
	tokens := w.tokens()
	slices.Reverse(tokens) // the newest is the likeliest to be valid still
	d := choose(w, "token", tokens...)
	id, a := d.agent, w.m.agents[d.agent]
	if a == nil || choose(w, "by any agent", false, false, true) {
		id, a = w.someAgent()
	}
	err := w.registry.RevokeToken(w.Context(), registry.Actor{}, registry.TokenRevocation{Token: d.token,
		Assertion: w.assertion(w.holderOf(a.key().id), registry.RevokeTokenRoute, "")})
	// Once its signing key has ended or retired, a token is nobody's: anyone is told that it is revoked.
	if id != d.agent && err == nil && w.m.mayGiveUp(id) && (!w.m.trusts(d.paper, w.m.now) || d.ahead) {
		return
	}
	if w.expect(id+" revokes "+d.name, w.m.mayGiveUp(id) && id == d.agent, err) {
		w.m.ended[d.nonce] = true
	}
}

// introspect is a judge that asks about tokens as RFC 7662 says.
func (w *world) introspect(d *document) (refusal, err error) {
	if d.token == "" {
		return w.askRegistry(d)
	}
	answer, err := w.registry.Introspect(w.Context(), d.token)
	if !answer.Active {
		refusal = errors.New("it is not active")
	}
	return refusal, err
}
