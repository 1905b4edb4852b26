package revoke_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestRevocationTargets(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	count := func(r *coretest.Replica, req api.Revoke) int64 {
		req.Type = api.RevokeAgents
		revoked, err := r.TryRevoke(req)
		r.OK(err)
		return revoked.Count
	}

	r.Run("a nonce and a session id are not mixed up", func(r *coretest.Replica) {
		token := r.Token(r.NewAgent("holder"))
		claims := r.Claims(token)
		before := r.Totals()
		for req, want := range map[api.Revoke]string{
			{Type: "session", Target: claims.Nonce}:    "is a token's nonce",
			{Type: "session", SessionID: claims.Nonce}: "is a token's nonce",
			{Type: "token", Target: claims.SessionID}:  "is a session's id",
			{Type: "token", Target: claims.Nonce[1:]}:  "64 hex digits",
			{Type: "session", Target: token}:           "UUID",
			{Type: "token", Target: "token.jwt"}:       "64 hex digits",
			{Type: "session", Target: claims.AgentID}:  "UUID",
		} {
			r.Refused(coretest.Err(r.TryRevoke(req)), registry.Invalid, "invalid_request", want)
		}
		r.Is("changes", r.Totals(), before)
	})
	r.Run("a credential's name stands for it", func(r *coretest.Replica) {
		ci := r.NewCredential(api.Grant{Name: "ci"})
		r.OK(r.TryRegister(ci, coretest.NewHolder("job").Registration()))
		r.Is("its agents", r.Search(api.AgentFilter{RegisteredBy: "ci"}), "[job]")
		r.Is("its events", r.Subjects(api.EventFilter{Actor: "ci"}), "[job]")
		isCreation := func(event api.Event) bool { return event.Type == "registry.created" }
		r.Is("the registry's own events", slices.ContainsFunc(r.Audit(api.EventFilter{Actor: "registry"}), isCreation), true)
		r.Is("revoked", count(r, api.Revoke{RegisteredBy: "ci"}), 1)
		for _, err := range []error{
			coretest.Err(r.TryRevoke(api.Revoke{Type: api.RevokeAgents, RegisteredBy: "cj"})),
			coretest.Err(r.Agents(ctx, api.AgentFilter{RegisteredBy: "cj"}, api.Page{Limit: 1})),
			coretest.Err(r.Events(ctx, api.EventFilter{Actor: "cj"}, api.Page{Limit: 1})),
		} {
			r.Refused(err, registry.NotFound, "credential_not_found")
		}
		ended, err := r.RevokeCredential(ctx, r.Admin, "ci")
		r.OK(err)
		r.Is("the credential", ended.ID, ci.Credential.ID)

		twin := r.NewCredential(api.Grant{Name: "ci"}).Credential
		_, err = r.TryRevoke(api.Revoke{Type: api.RevokeAgents, RegisteredBy: "ci"})
		r.Refused(err, registry.Conflict, "credential_ambiguous", ci.Credential.ID, twin.ID)
		r.NewCredential(api.Grant{Name: twin.ID})
		ended, err = r.RevokeCredential(ctx, r.Admin, twin.ID)
		r.OK(err)
		r.Is("an id goes before a name", ended.Name, "ci")
	})
	r.Run("an operator's agents include its credentials'", func(r *coretest.Replica) {
		r.OK(r.TryRegister(r.NewCredential(api.Grant{Operator: "Acme"}), coretest.NewHolder("unlabelled").Registration()))
		labelled := coretest.NewHolder("labelled").Registration()
		labelled.Operator = "Acme"
		r.OK(r.TryRegister(r.Admin, labelled))
		r.OK(r.TryRegister(r.NewCredential(api.Grant{Operator: "Other"}), coretest.NewHolder("other").Registration()))
		r.Is("revoked", count(r, api.Revoke{Operator: "Acme"}), 2)
		r.Is("status", []api.AgentStatus{r.Record("unlabelled").Status, r.Record("other").Status}, "[revoked active]")
	})
	r.Run("a credential is no agent's id", func(r *coretest.Replica) {
		secret := r.NewCredential(api.Grant{}).Credential.Secret
		for _, id := range []string{secret, "bot:" + strings.ToLower(secret)} {
			err := r.TryRegister(r.Admin, coretest.NewHolder(id).Registration())
			r.Refused(err, registry.Invalid, "invalid_request", "agent_id holds a credential")
		}
		_, err := r.CreateCredential(ctx, r.Admin, api.Grant{Name: "n", Role: api.RoleRegistrar, AgentPrefix: secret})
		r.Refused(err, registry.Invalid, "invalid_request", "agent_prefix holds a credential")
		_, err = r.TryRevoke(api.Revoke{Type: api.RevokeAgent, Target: secret})
		r.Refused(err, registry.Invalid, "invalid_request", "holds a credential")
	})
	r.Run("an agent that has one as its id can be ended, and so is the credential", func(r *coretest.Replica) {
		for i, end := range []func(id string){
			func(id string) { r.End(api.RevokeAgent, id) },
			func(id string) { r.Pause(id) },
		} {
			secret := r.NewCredential(api.Grant{}).Credential.Secret
			legacy := r.NewAgent(fmt.Sprint("legacy-", i))
			r.SQL(`UPDATE agents SET id = lower($1), agent_id = $1 WHERE id = $2`, secret, legacy.ID)
			end(secret)
			r.Is("listed", r.Listed(aip.RevokedAgents, secret) != "", true)
			r.Refused(coretest.Err(r.Authenticate(ctx, secret)), registry.Unauthenticated, "invalid_credential", "revoked")
		}
	})
}
