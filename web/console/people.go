package console

import (
	"fmt"

	"github.com/agentroot/agentroot/protocol/api"
)

// logins shows the people who operate the registry, and users those for whom agents act.
func (c *Console) logins(r *Request) error {
	return c.showCredentials(r, page{name: "logins", Title: "People", Section: "people"}, true)
}

func (c *Console) users(r *Request) error {
	list, err := c.registry.FindUsers(r.ctx(), r.value("search"), r.page())
	if err != nil {
		return err
	}
	return c.show(r, page{name: "users", Title: "People", Section: "people", Data: list})
}

func (c *Console) revokeUser(r *Request) (*action, error) {
	user, err := c.registry.User(r.ctx(), r.Target)
	if err != nil {
		return nil, err
	}
	a := &action{Title: "Revoke this user?", Subject: fmt.Sprintf("%s (%s)", user.ID, user.UserRef), Button: "Revoke user",
		Final: true, Reason: publicReason, Back: "users", section: "people",
		Effects: []string{"Verifiers refuse every token that an agent holds for them. The list names their `user_ref`, and not their id."}}
	if user.Issuer == "" {
		a.Effects = append(a.Effects, "Their delegations end. They can be enrolled again only with a new key.")
	} else {
		a.Effects = append(a.Effects, "No agent can act for them again, whatever their provider says.")
	}
	a.do = func() (string, error) {
		result, err := c.registry.Revoke(r.ctx(), *r.Actor, api.Revoke{Type: api.RevokeUser, Target: user.UserRef, Reason: r.value("reason")})
		return "users?search=" + user.UserRef + "&done=" + outcome(result.Published), err
	}
	return a, nil
}
