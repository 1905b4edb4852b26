package access_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestCredentials(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	replicas := []*coretest.Replica{r, r.Sibling()}
	newcomer := func(id string) api.Registration { return coretest.NewHolder(id).Registration() }
	all := func(r *coretest.Replica) []api.Credential {
		list, err := r.Credentials(ctx, api.Page{Limit: 100})
		r.OK(err)
		return list.Credentials
	}

	r.Run("uses are counted across replicas, and repeats and refusals are free", func(r *coretest.Replica) {
		registrar := r.NewCredential(api.Grant{MaxUses: new(int64(6))})
		first := newcomer("use")
		r.Is("the first", coretest.Creation(r.Register(ctx, registrar, first)), "created")
		r.Is("its repeat", coretest.Creation(r.Register(ctx, registrar, first)), "repeated")
		r.Refused(r.TryRegister(registrar, newcomer("use")), registry.Conflict, "agent_id_taken")
		r.Is("outcomes", coretest.Race(64, func(i int) string {
			return coretest.Creation(replicas[i%2].Register(ctx, registrar, newcomer(fmt.Sprint("use-", i))))
		}), "map[Forbidden/credential_used_up:59 created:5]")
		r.Is("a repeat with no uses left", coretest.Creation(r.Register(ctx, registrar, first)), "repeated")
		r.Is("agents", len(r.Search(api.AgentFilter{RegisteredBy: registrar.Credential.ID})), 6)
		r.Is("uses", all(r)[1].Uses, 6)
	})
	r.Run("revoking one again changes nothing", func(r *coretest.Replica) {
		id := r.NewCredential(api.Grant{Role: api.RoleAdmin}).Credential.ID
		first, err := r.RevokeCredential(ctx, r.Admin, id)
		r.OK(err)
		again, err := r.RevokeCredential(ctx, r.Admin, id)
		r.OK(err)
		r.Is("a repeat", again, first)
	})
	r.Run("a registration checks it at the commit, before the replica has heard", func(r *coretest.Replica) {
		registrar := r.NewCredential(api.Grant{})
		r.OK(r.TryRegister(registrar, newcomer("heard")))
		r.SQL(`UPDATE credentials SET revoked_at = now() WHERE id = $1`, registrar.Credential.ID) // moves no version
		r.Refused(r.TryRegister(registrar, newcomer("unheard")), registry.Unauthenticated, "invalid_credential", "revoked")
		r.Refused(coretest.Err(r.Agent(ctx, "unheard")), registry.NotFound, "agent_not_found")
	})
	r.Run("expiry", func(r *coretest.Replica) {
		registrar := r.NewCredential(api.Grant{ExpiresAt: r.Now().Add(time.Hour)})
		secret := registrar.Credential.Secret
		r.Done(r.Authenticate(ctx, secret))
		r.OK(r.TryRegister(registrar, newcomer("early")))
		r.Pass(time.Hour)
		r.Is("it is recognized", r.Recognize(secret) != nil, false)
		r.Refused(coretest.Err(r.Authenticate(ctx, secret)), registry.Unauthenticated, "invalid_credential", "expired")
		r.Refused(r.TryRegister(registrar, newcomer("late")), registry.Unauthenticated, "invalid_credential", "expired")
	})
	r.Run("the secret is shown once and stored nowhere", func(r *coretest.Replica) {
		const rows = `SELECT string_agg(c::text, '') || (SELECT string_agg(j::text, '') FROM journal j) FROM credentials c`
		var stored string
		r.OK(r.DB().QueryRow(ctx, rows).Scan(&stored))
		for _, text := range []string{stored, fmt.Sprint(all(r)), fmt.Sprint(r.Audit(api.EventFilter{}))} {
			r.Is("holds ids", strings.Contains(text, "cred_"), true)
			r.Is("holds a secret", strings.Contains(text, "agr_") || strings.Contains(text, fmt.Sprintf("%x", r.Secret)), false)
		}
	})
	r.Run("one admin that never expires always remains", func(r *coretest.Replica) {
		r.NewCredential(api.Grant{Role: api.RoleAdmin, ExpiresAt: r.Now().Add(time.Hour)})
		r.Refused(coretest.Err(r.RevokeCredential(ctx, r.Admin, r.Admin.Credential.ID)), registry.Conflict, "last_admin")
		for range 5 {
			admins := []registry.Actor{r.Admin, r.NewCredential(api.Grant{Name: "rival", Role: api.RoleAdmin})}
			r.Is("two admins revoke each other", coretest.Race(2, func(i int) string {
				outcome := coretest.Outcome(replicas[i].RevokeCredential(ctx, admins[i], admins[1-i].Credential.ID))
				if outcome == "ok" {
					r.Admin = admins[i]
				}
				return outcome
			}), "map[Unauthenticated/invalid_credential:1 ok:1]")
		}
	})
}
