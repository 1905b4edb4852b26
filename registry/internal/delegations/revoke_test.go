package delegations_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func revokeOwn(r *coretest.Replica, user coretest.User, req api.RevokeOwn) (api.Revoked, error) {
	user.ID = user.Ref
	return r.RevokeOwn(r.T.Context(), registry.Actor{}, r.Assertion(user.Holder, registry.RevokeOwnRoute, ""), req)
}

func TestRevokingADelegation(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	far := r.Sibling()
	user, other, bot := r.NewUser("user@example.com"), r.NewUser("other@example.com"), r.NewAgent("bot", "*")
	for _, id := range []string{"del_1", "del_for:user@example.com", "del_" + strings.Repeat("😀", 252), `del_"%\'`} {
		mine, theirs := r.Delegation(user.Holder, "", withID(id)), r.Delegation(other.Holder, "", withID(id))
		myToken, theirToken := r.Token(bot, coretest.Under(mine)), r.Token(bot, coretest.Under(theirs))
		denied(r, coretest.Err(revokeOwn(r, other, api.RevokeOwn{Delegation: json.RawMessage(mine)})), aaip.IdentityVerificationFailed)
		first, err := revokeOwn(r, user, api.RevokeOwn{DelegationID: id})
		r.OK(err)
		r.Is("published", first.Published, true)
		yieldsNoToken(far, bot, mine, "DELEGATION_REVOKED")
		denied(r, coretest.Err(verify(far, mine)), aaip.DelegationRevoked)
		r.Is("the tokens", []string{far.JudgeToken(myToken), far.JudgeToken(theirToken)}, "[token_revoked valid]")
		repeat, err := revokeOwn(r, user, api.RevokeOwn{Delegation: json.RawMessage(mine)})
		r.OK(err)
		r.Is("a repeat", repeat, first)

		r.End(api.RevokeDelegation, r.Claims(theirToken).User.DelegationID)
		r.Is("after an admin's, for every issuer", far.JudgeToken(theirToken), "token_revoked")
		denied(r, coretest.Err(verify(far, r.Delegation(coretest.NewHolder("stranger"), "", withID(id)))), aaip.DelegationRevoked)
	}
	r.Done(r.TryRevoke(api.Revoke{Type: api.RevokeDelegation, Target: "del_2", UserRef: user.ID}))
	yieldsNoToken(r, bot, r.Delegation(user.Holder, "", withID("del_2")), "DELEGATION_REVOKED")
	r.Done(r.AskToken(bot, coretest.Under(r.Delegation(other.Holder, "", withID("del_2")))))
	_, err := r.TryRevoke(api.Revoke{Type: api.RevokeDelegation, Target: "del_3", UserRef: "usr_nobody"})
	r.Refused(err, registry.NotFound, "user_not_found", "user_ref")
	_, err = r.TryRevoke(api.Revoke{Type: api.RevokeDelegation, Target: "delegation.json"})
	r.Refused(err, registry.Invalid, "invalid_request", "del_")
	for _, req := range []api.RevokeOwn{{}, {All: true, DelegationID: "del_3"}, {DelegationID: "3"}, {DelegationID: "del_" + strings.Repeat("x", 253)}} {
		r.Refused(coretest.Err(revokeOwn(r, user, req)), registry.Invalid, "invalid_request")
	}

	r.End(api.RevokeUser, user.ID)
	list, err := r.RevocationList(t.Context(), registry.FullList)
	r.OK(err)
	for name, text := range map[string]string{"the list": string(list.Body), "the journal": fmt.Sprint(r.Audit(api.EventFilter{}))} {
		r.Is(name+" has the user's ref", strings.Contains(text, user.Ref), true)
		r.Is(name+" names a person", strings.Contains(text, "example.com"), false)
	}
}

func TestRevokingAUser(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	bot := r.NewAgent("bot", "*")

	r.Run("a user's assertion must be fresh, by their key and for the route", func(r *coretest.Replica) {
		const route = registry.RevokeOwnRoute
		user := r.NewUser("user@example.com")
		as := func(id string, h coretest.Holder, route string) string {
			h.ID = id
			return r.Assertion(h, route, "")
		}
		revokeAll := func(assertion string) error {
			return coretest.Err(r.RevokeOwn(t.Context(), registry.Actor{}, assertion, api.RevokeOwn{All: true}))
		}
		spent := as(user.Thumbprint(), user.Holder, route)
		r.Done(r.RevokeOwn(t.Context(), registry.Actor{}, spent, api.RevokeOwn{DelegationID: "del_1"}))
		r.Refused(revokeAll(spent), registry.Unauthenticated, "assertion_replayed")
		for _, wrong := range []string{r.Token(bot), as(bot.ID, bot, route), as(user.Ref, bot, route),
			as(user.ID, user.Holder, route), as(user.Ref, user.Holder, "/v1/token")} {
			r.Refused(revokeAll(wrong), registry.Unauthenticated, "invalid_assertion")
		}
		r.Is("the user's entry", r.Listed(aip.RevokedUsers, user.Ref), "")
	})
	for name, revoke := range map[string]func(coretest.User){
		"by-admin": func(user coretest.User) { r.End(api.RevokeUser, user.Ref) },
		"by-self": func(user coretest.User) {
			revoked, err := revokeOwn(r, user, api.RevokeOwn{All: true})
			r.OK(err)
			r.Is("type", revoked.Type, api.RevokeUser)
		},
	} {
		old := r.NewUser(name + "@example.com")
		document := r.Delegation(old.Holder, "")
		token := r.Token(bot, coretest.Under(document))
		revoke(old)
		r.Refused(r.TryEnrol(old.Enrolment()), registry.Conflict, "key_taken")
		r.Refused(coretest.Err(revokeOwn(r, old, api.RevokeOwn{DelegationID: "del_1"})), registry.Forbidden, "user_revoked")

		again := r.NewUser(old.ID)
		revoke(old) // a repeat leaves the new key alone
		r.Is("the old key's token", r.JudgeToken(token), "token_revoked")
		yieldsNoToken(r, bot, document, "DELEGATION_REVOKED")
		r.Is("the new key's token", r.JudgeToken(r.Token(bot, coretest.Under(r.Delegation(again.Holder, "")))), "valid")
		r.Is("revoking by id", r.End(api.RevokeUser, old.ID).Target, again.Ref)
	}
	r.Run("a restored database that lacks the user", func(r *coretest.Replica) {
		lost := r.NewUser("lost@example.com")
		r.End(api.RevokeUser, lost.Ref)
		r.SQL(`DELETE FROM users`)
		denied(r, coretest.Err(verify(r, r.Delegation(lost.Holder, ""))), aaip.DelegationRevoked)
		r.Refused(r.TryEnrol(lost.Enrolment()), registry.Conflict, "key_taken")
	})
}

func TestAUserCannotBloatTheList(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	user, bot := r.NewUser("user@example.com"), r.NewAgent("bot", "*")
	byID := func(id string) (api.Revoked, error) { return revokeOwn(r, user, api.RevokeOwn{DelegationID: id}) }
	brief := r.Delegation(user.Holder, "", withID("del_brief"))
	r.Done(revokeOwn(r, user, api.RevokeOwn{Delegation: json.RawMessage(brief)}))
	// A copy whose expiry was altered must not shorten the entry's stay.
	lasting := r.Delegation(user.Holder, "", withID("del_lasting"), func(g *aaip.Grant) {
		g.ExpiresAt = time.Date(2999, 1, 1, 0, 0, 0, 0, time.UTC)
	})
	r.Done(revokeOwn(r, user, api.RevokeOwn{Delegation: json.RawMessage(strings.Replace(lasting, "2999-", "1999-", 1))}))
	r.Is("outcomes", coretest.Race(260, func(i int) string { return coretest.Outcome(byID(fmt.Sprint("del_", i))) }),
		"map[Conflict/too_many_revocations:6 ok:254]")
	r.Refused(coretest.Err(byID("del_more")), registry.Conflict, "too_many_revocations", "NOT revoked")

	r.Pass(2 * time.Hour)
	r.Is("the expired delegation's entry", r.Listed(aip.RevokedDelegations, "del_brief"), "")
	r.Is("the altered copy's entry", r.Listed(aip.RevokedDelegations, "del_lasting"), "revoked_by_user")
	yieldsNoToken(r, bot, r.Delegation(user.Holder, "", withID("del_brief")), "DELEGATION_REVOKED")
	r.Done(byID("del_more"))

	// At the limit, both remedies work.
	r.Refused(coretest.Err(byID("del_last")), registry.Conflict, "too_many_revocations")
	r.Done(r.TryRevoke(api.Revoke{Type: api.RevokeDelegation, Target: "del_last", UserRef: user.Ref}))
	r.Done(revokeOwn(r, user, api.RevokeOwn{All: true}))
}
