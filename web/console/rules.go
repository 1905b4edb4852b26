package console

import (
	"slices"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

type rulesView struct {
	Rules []ruleView
	Next  string
}

type ruleView struct {
	api.TrustRuleRecord
	Life, Document string
}

func (c *Console) rules(r *Request) error {
	list, err := c.registry.TrustRules(r.ctx(), r.page())
	if err != nil {
		return err
	}
	v := rulesView{Next: list.NextCursor}
	for _, rule := range list.Rules {
		document, err := strictjson.Marshal(rule.TrustRule)
		if err != nil {
			return err
		}
		v.Rules = append(v.Rules, ruleView{TrustRuleRecord: rule, Life: roughly(time.Duration(rule.TTL) * time.Second), Document: indent(document)})
	}
	return c.show(r, page{name: "rules", Title: "Trust rules", Section: "rules", Data: v})
}

var effectsOfDeletion = map[string][]string{
	api.GrantsAgent: {"No instance can join or renew under it.",
		"Those that have joined stay trusted until their AIDs expire. The next page leads to them, so that you can revoke them."},
	api.GrantsUser:     {"No agent can get a token for a person under it.", "Tokens that were issued stay valid until they expire, unless you revoke the person."},
	api.GrantsOperator: {"Nobody can sign in under it, and its logins end at once."},
}

func (c *Console) deleteRule(r *Request) (*action, error) {
	rule, err := c.registry.TrustRule(r.ctx(), r.Target)
	if err != nil {
		return nil, err
	}
	a := &action{Title: "Delete this trust rule?", Subject: rule.Name + " (" + rule.Issuer + ")", Button: "Delete rule", Final: true,
		Back: "rules", section: "rules", Effects: slices.Clone(effectsOfDeletion[rule.Grants]),
		State: strconv.FormatInt(rule.CreatedAt.UnixMicro(), 10)} // a page left open must not delete a later rule of that name
	if person := r.Actor.Credential.Person; person != nil && person.Rule == rule.Name {
		a.Effects = append(a.Effects, "You are signed in under it, so this signs you out.")
	}
	a.do = func() (string, error) {
		_, err := c.registry.DeleteTrustRule(r.ctx(), *r.Actor, rule.Name)
		if rule.Grants == api.GrantsAgent {
			return "agents?done=rule&rule=" + rule.Name, err
		}
		return "rules?done=1", err
	}
	return a, nil
}
