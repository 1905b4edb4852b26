package console

import (
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

type credentialsView struct {
	api.CredentialList
	registry.CredentialFilter
	Revoked *api.Credential // by the form that led here
}

func (c *Console) credentials(r *Request) error {
	return c.showCredentials(r, page{name: "credentials", Title: "Credentials", Section: "credentials"}, false)
}

func (c *Console) showCredentials(r *Request, p page, logins bool) (err error) {
	v := credentialsView{CredentialFilter: registry.CredentialFilter{Search: r.value("search"), Logins: logins, Ended: r.value("ended") != ""}}
	if v.CredentialList, err = c.registry.FindCredentials(r.ctx(), v.CredentialFilter, r.page()); err != nil {
		return err
	}
	if id := r.value("done"); id != "" {
		if done, err := c.registry.Credential(r.ctx(), id); err == nil && !done.RevokedAt.IsZero() {
			v.Revoked = &done
		}
	}
	return c.show(r, p.With(v))
}

// limits says what narrows a grant, a phrase for each.
func limits(g api.Grant) (phrases []string) {
	if g.AgentPrefix != "" {
		phrases = append(phrases, "ids "+g.AgentPrefix+"*")
	}
	if g.Operator != "" {
		phrases = append(phrases, "operator "+g.Operator)
	}
	if len(g.Capabilities) > 0 {
		phrases = append(phrases, "at most "+strings.Join(g.Capabilities, " "))
	} else if g.Capabilities != nil {
		phrases = append(phrases, "no capabilities")
	}
	if g.MaxUses != nil {
		phrases = append(phrases, "up to "+count(*g.MaxUses, "registration"))
	}
	if g.RequireAAP {
		phrases = append(phrases, "needs an AAP pass")
	}
	return phrases
}

func (c *Console) revokeCredential(r *Request) (*action, error) {
	credential, err := c.registry.Credential(r.ctx(), r.Target)
	if err != nil {
		return nil, err
	}
	a := &action{Title: "Revoke this credential?", Subject: fmt.Sprintf("%s (%s, %s)", credential.Name, credential.Role, credential.ID),
		Button: "Revoke credential", Final: true, Back: "credentials", section: "credentials",
		Effects: []string{"It stops working on every replica, and its sessions in the console end."}}
	if person := credential.Person; person != nil {
		a.Title = "End this login?"
		a.Button = "End login"
		a.Back = "people"
		a.section = "people"
		a.Effects = append(a.Effects, fmt.Sprintf("The person can sign in again under the rule `%s`, until the provider stops them.", person.Rule))
	}
	if credential.Uses > 0 {
		a.Effects = append(a.Effects, fmt.Sprintf("It has registered %s, which this does not revoke. The next page leads there.", count(credential.Uses, "agent")))
	}
	if credential.ID == r.Actor.Credential.ID {
		a.Effects = append(a.Effects, "You are signed in with it, so this signs you out.")
	}
	a.do = func() (string, error) {
		_, err := c.registry.RevokeCredential(r.ctx(), *r.Actor, credential.ID)
		return a.Back + "?done=" + credential.ID, err
	}
	return a, nil
}
