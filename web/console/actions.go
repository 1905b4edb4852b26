package console

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// An action is a change that is planned from the present state, shown, and made only when that page is posted back.
type action struct {
	Title, Subject, Button string
	Effects                []string
	Final                  bool   // it cannot be undone
	Reason                 string // who will see it; empty if none is asked for
	Option, OptionHelp     string // a checkbox
	Back                   string
	Criteria               []criterion // with Preview, in place of a Subject
	Preview                *api.Matched
	// State is what must be unchanged since the page was shown. It is empty where acting late does no harm.
	State string

	section string
	do      func() (next string, err error)
}

func (c *Console) confirmed(plan func(*Request) (*action, error)) func(*Request) error {
	return func(r *Request) error {
		a, err := plan(r)
		if err != nil {
			return err
		}
		form := page{name: "confirm", Title: a.Title, Section: a.section, Data: a}
		if !r.posted() {
			r.values = nil // a link must not fill in the form
			return c.show(r, form)
		}
		if r.form = &form; a.State != "" && a.State != r.value("state") {
			return refuse(registry.Conflict, "stale_page", // an earlier post of the same page may be what changed it
				"this has changed since you opened the page, so this request changed nothing: read what will happen now, and confirm again")
		}
		next, err := a.do()
		if err != nil {
			return err
		}
		return r.redirect(next)
	}
}

const (
	privateReason = "Kept in the audit trail, which only admins see."
	publicReason  = "Published on the revocation list, for every verifier to read."
)

// outcome tells the next page whether verifiers can know of a revocation yet.
func outcome(published bool) string {
	if published {
		return "1"
	}
	return "unpublished"
}

func (c *Console) agentAction(r *Request, verb string) (*action, api.Agent, error) {
	agent, err := c.findAgent(r)
	if user := r.Actor.Credential; !user.Manages(r.Target) {
		err = refuse(registry.Forbidden, "outside_grant", "you manage only the agents whose ids start with `%s`: ask an admin", user.AgentPrefix)
	}
	return &action{Title: verb + " this agent?", Subject: agent.AgentID, Button: verb + " agent", Reason: privateReason,
		Back: "agents/" + agent.AgentID, section: "agents"}, agent, err
}

func (c *Console) suspend(r *Request) (*action, error) {
	a, agent, err := c.agentAction(r, "Suspend")
	a.Effects = []string{"It gets no more tokens, and cannot renew its AID.",
		"It joins the revocation list, so verifiers refuse its AID and the tokens that it holds.", "An admin can reinstate it, and so can its manager."}
	a.do = func() (string, error) {
		_, err := c.registry.Suspend(r.ctx(), *r.Actor, agent.AgentID, r.value("reason"))
		return a.Back + "?done=1", err
	}
	return a, err
}

func (c *Console) reinstate(r *Request) (*action, error) {
	a, agent, err := c.agentAction(r, "Reinstate")
	if err != nil {
		return nil, err
	}
	a.Effects = []string{"It leaves the revocation list, so verifiers accept its AID and unexpired tokens again.", "It can get new tokens."}
	// A page left open must not lift a later suspension.
	last, err := c.registry.Events(r.ctx(), api.EventFilter{Agent: agent.AgentID, Type: "agent.suspended"}, api.Page{Limit: 1})
	if len(last.Events) > 0 {
		e := last.Events[0]
		a.State = strconv.FormatInt(e.Seq, 10)
		effect := fmt.Sprintf("This ends the suspension of %s.", e.Time.Format("2006-01-02 15:04 UTC"))
		if r.admin() { // the reason is the audit trail's
			effect += " Its reason: " + cmp.Or(e.Reason, "none given")
		}
		a.Effects = append(a.Effects, effect)
	}
	if agent.Unvouched {
		a.State = "unvouched"
		a.Effects = []string{"You vouch that neither it nor its key was revoked after the backup that was restored.", "If it is suspended, it stays so until you reinstate it again."}
	}
	a.do = func() (string, error) {
		_, err := c.registry.Reinstate(r.ctx(), *r.Actor, agent.AgentID, r.value("reason"))
		return a.Back + "?done=1", err
	}
	return a, err
}

func (c *Console) revokeAgent(r *Request) (*action, error) {
	a, agent, err := c.agentAction(r, "Revoke")
	a.Final, a.Reason = true, publicReason
	a.Effects = []string{"It joins the revocation list, so verifiers refuse its AID and the tokens that it holds.",
		"Its id and its key can never be registered again. To stop it only for a while, suspend it."}
	a.do = func() (string, error) {
		result, err := c.registry.Revoke(r.ctx(), *r.Actor, api.Revoke{Type: api.RevokeAgent, Target: agent.AgentID, Reason: r.value("reason")})
		return a.Back + "?done=" + outcome(result.Published), err
	}
	return a, err
}

// findKey returns the key that the path names, and the others of its purpose.
func (c *Console) findKey(r *Request) (api.Key, keyGroup, error) {
	keys, err := c.registry.Keys(r.ctx())
	if err != nil {
		return api.Key{}, keyGroup{}, err
	}
	i := slices.IndexFunc(keys, func(key api.Key) bool { return key.Kid == r.Target })
	if i < 0 {
		return api.Key{}, keyGroup{}, refuse(registry.NotFound, "key_not_found", "no signing key has that kid: choose one on the page of keys")
	}
	groups := groupKeys(keys, c.now())
	return keys[i], groups[slices.IndexFunc(groups, func(g keyGroup) bool { return g.Purpose == keys[i].Purpose })], nil
}

// publishedIn names the document from which verifiers learn of a key.
func publishedIn(key api.Key) string {
	if key.Purpose == aip.PurposeX509 {
		return "bundle"
	}
	return "JWKS"
}

// rotate names the spare to activate, so that posting the page twice rotates once.
func (c *Console) rotate(r *Request) (*action, error) {
	key, g, err := c.findKey(r)
	if err != nil {
		return nil, err
	}
	if repeat := r.posted() && key.Status == aip.StatusActive; key.Status != aip.StatusPending && !repeat {
		return nil, refuse(registry.Conflict, "stale_page", "the keys have changed since that page was shown, and nothing more was rotated: look at them again")
	}
	a := &action{Title: fmt.Sprintf("Rotate the %s key?", key.Purpose), Subject: key.Kid, Button: "Rotate key", Back: "keys", section: "keys",
		Effects: []string{"This spare becomes the active key, and a new spare is made.",
			fmt.Sprintf("The active key, `%s`, is deprecated. What it signed stays valid, and it retires by itself after that has expired.", short(g.Active.Kid))}}
	if c.now().Before(key.EligibleAt) {
		a.Option = "Force the rotation"
		a.OptionHelp = fmt.Sprintf("The spare will be in every cached %s %s. Until then, some verifiers may refuse what it signs.",
			publishedIn(key), relative(key.EligibleAt, c.now()))
	}
	a.do = func() (string, error) {
		_, err := c.registry.ActivateKey(r.ctx(), *r.Actor, key.Kid, r.value("option") != "")
		return "keys?done=" + key.Kid, err
	}
	return a, nil
}

func (c *Console) revokeKey(r *Request) (*action, error) {
	key, g, err := c.findKey(r)
	if err != nil {
		return nil, err
	}
	a := &action{Title: fmt.Sprintf("Revoke this %s key?", key.Purpose), Subject: key.Kid, Button: "Revoke key", Final: true, Reason: publicReason,
		Back: "keys", section: "keys", State: string(key.Status),
		Effects: []string{"It joins the revocation list for good, and is no longer in the " + publishedIn(key) + ". Verifiers refuse everything that it signed."}}
	switch key.Status {
	case aip.StatusActive:
		a.Effects = append(a.Effects, fmt.Sprintf("It is the active key. The spare, `%s`, takes over at once.", short(g.Spare.Kid)))
	case aip.StatusPending:
		a.Effects = append(a.Effects, "It is the spare, and has signed nothing. A new spare is made.")
	case aip.StatusRevoked:
		a.State, a.Effects = "", []string{"It is revoked already, so nothing changes."}
	}
	switch {
	case key.LiveAIDs > 0:
		a.Effects = append(a.Effects, fmt.Sprintf("The registry signs its %s again, and each agent must fetch its new copy.", count(key.LiveAIDs, "live AID")))
	case key.Purpose == aip.PurposeToken && key.Status.Verifies():
		a.Effects = append(a.Effects, "Agents that hold its tokens must get new ones.")
	case key.Purpose == aip.PurposeX509 && key.Status.Verifies():
		a.Effects = append(a.Effects, "Agents that hold its certificates must get new ones, and servers must load the CAs and CRLs again.")
	}
	if key.Status != aip.StatusPending && key.Status != aip.StatusRevoked {
		a.Option = "Revoke the spare as well"
		a.OptionHelp = "Choose this if the keystore itself may be compromised. Verifiers must fetch the " + publishedIn(key) + " again to learn the new keys."
	}
	a.do = func() (string, error) {
		_, err := c.registry.RevokeKey(r.ctx(), *r.Actor, api.RevokeKey{Kid: key.Kid, Reason: r.value("reason"), Fresh: r.value("option") != ""})
		return "keys?done=" + key.Kid, err
	}
	return a, nil
}
