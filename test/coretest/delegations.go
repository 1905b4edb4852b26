package coretest

import (
	"encoding/json"
	"time"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
)

// A User is enrolled. The holder's id is the one in their delegations.
type User struct {
	Holder
	Ref string
}

// Enrolment returns a request to enrol h as a user.
func (h Holder) Enrolment() api.Enrolment { return api.Enrolment{ID: h.ID, PublicKey: h.PEM()} }

// NewUser has the admin enrol a user with a new key.
func (r *Replica) NewUser(id string) User {
	r.T.Helper()
	h := NewHolder(id)
	user, created, err := r.Enrol(r.T.Context(), r.Admin, h.Enrolment())
	r.OK(err)
	r.Is("created", created, true)
	return User{Holder: h, Ref: user.UserRef}
}

// TryEnrol is Enrol by the admin, for a test that needs only the error.
func (r *Replica) TryEnrol(req api.Enrolment) error {
	_, _, err := r.Enrol(r.T.Context(), r.Admin, req)
	return err
}

// Delegation lets the agent "bot" send payments for an hour, unless edits say otherwise.
func (r *Replica) Delegation(from Holder, constraints string, edits ...func(*aaip.Grant)) string {
	r.T.Helper()
	grant := aaip.Grant{Issuer: aaip.Identity{ID: from.ID}, Subject: aaip.Identity{ID: "bot"}, Scope: []string{"payments:send"},
		Constraints: json.RawMessage(constraints), ExpiresAt: r.Now().Add(time.Hour)}
	for _, edit := range edits {
		edit(&grant)
	}
	document, err := grant.Sign(from.Key, r.Now())
	r.OK(err)
	return string(document)
}
