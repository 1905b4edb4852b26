package console

import (
	"fmt"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// A bulkChange previews or makes one change to all agents that match. expect is a preview's digest, or empty.
type bulkChange func(filter api.AgentFilter, dryRun bool, expect string) (matched api.Matched, published bool, err error)

func (c *Console) suspendMatching(r *Request) (*action, error) {
	a := &action{Reason: privateReason, Effects: []string{"They get no more tokens, and verifiers refuse their AIDs and the tokens that they hold.",
		"Each can be reinstated. Agents that are revoked, or that an operator has suspended already, are left out."}}
	return a, planBulk(r, a, "Suspend", func(filter api.AgentFilter, dryRun bool, expect string) (api.Matched, bool, error) {
		done, err := c.registry.SuspendMany(r.ctx(), *r.Actor, api.Suspension{AgentFilter: filter, Reason: r.reason(dryRun), DryRun: dryRun, Expect: expect})
		return done.Matched, done.Published, err
	})
}

func (c *Console) revokeMatching(r *Request) (*action, error) {
	a := &action{Final: true, Reason: publicReason, Effects: []string{"Verifiers refuse their AIDs and the tokens that they hold.",
		"Their ids and keys can never be registered again. Agents that are revoked already are left out."}}
	return a, planBulk(r, a, "Revoke", func(filter api.AgentFilter, dryRun bool, expect string) (api.Matched, bool, error) {
		req := filter.Revocation()
		req.Reason = r.reason(dryRun)
		req.DryRun = dryRun
		req.Expect = expect
		done, err := c.registry.Revoke(r.ctx(), *r.Actor, req)
		if err != nil {
			return api.Matched{}, false, err
		}
		return *done.Matched, done.Published, nil
	})
}

// reason is left out of a preview, so that a refused one is shown on the form.
func (r *Request) reason(dryRun bool) string {
	if dryRun {
		return ""
	}
	return r.value("reason")
}

// planBulk fills in a from a preview of the change.
func planBulk(r *Request, a *action, verb string, change bulkChange) error {
	s, err := bulkSearch(r)
	if err != nil {
		return err
	}
	preview, _, err := change(s.filter, true, "")
	if err != nil {
		return err
	}
	if preview.Count == 0 {
		return refuse(registry.Conflict, "no_match", "no agent that matches is left to change: perhaps it has been done already")
	}
	a.Button = verb + " " + count(preview.Count, "agent")
	a.Title = a.Button + "?"
	a.Back = s.On("agents")
	a.section = "agents"
	a.Criteria = s.Criteria
	a.Preview = &preview
	a.Option = "Also take agents that have come to match since this preview"
	a.OptionHelp = "Without this, nothing is done if the list has changed. Choose it while new agents keep appearing."
	if !r.posted() || r.value("option") == "" {
		a.State = preview.Digest
	}
	a.do = func() (string, error) {
		r.takeTime()
		done, published, err := change(s.filter, false, a.State)
		return fmt.Sprintf("%s&done=%s&changed=%d", a.Back, outcome(published), done.Count), err
	}
	return nil
}

// bulkSearch reads the filters from the address, also when the form is posted. A manager's are narrowed to its own agents.
func bulkSearch(r *Request) (search, error) {
	values, err := parseValues(r.HTTP.URL.RawQuery)
	if err != nil {
		return search{}, err
	}
	address := &Request{values: values}
	s, err := address.search()
	if err != nil {
		return s, err
	}
	if len(s.Criteria) == 0 {
		return s, refuse(registry.Invalid, "invalid_request", "search for the agents first: this acts on all that match")
	}
	if s.filter.Prefix == "" {
		values.Set("prefix", r.Actor.Credential.AgentPrefix) // empty for an admin
	}
	return address.search()
}
