package web_test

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
	"github.com/agentroot/agentroot/test/registrytest"
)

func (s site) revokeOwn(p person, req api.RevokeOwn) siteReply {
	p.id = p.ref
	return s.do("POST "+registry.RevokeOwnRoute, s.assertion(p.holder, registry.RevokeOwnRoute, ""), req)
}

func TestRevokingADelegation(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	far := s.sibling()
	user, other, bot := s.enrol("user@example.com"), s.enrol("other@example.com"), s.register("bot", "*")
	for _, id := range []string{"del_1", "del_for:user@example.com", "del_" + strings.Repeat("😀", 252), `del_"%\'`} {
		mine, theirs := s.delegation(user.holder, "", delegationID(id)), s.delegation(other.holder, "", delegationID(id))
		myToken, theirToken := s.token(bot, "delegation", mine), s.token(bot, "delegation", theirs)
		s.revokeOwn(other, api.RevokeOwn{Delegation: json.RawMessage(mine)}).want(403, "IDENTITY_VERIFICATION_FAILED")
		first := bodyOf[api.Revoked](s.revokeOwn(user, api.RevokeOwn{DelegationID: id}).want(200, `"published":true`))
		far.askToken(bot, "delegation", mine).want(400, "invalid_grant", "DELEGATION_REVOKED")
		far.judgeDelegation(mine).want(403, "DELEGATION_REVOKED")
		s.is("the tokens", []string{far.judgeToken(myToken), far.judgeToken(theirToken)}, "[token_revoked valid]")
		s.is("a repeat", bodyOf[api.Revoked](s.revokeOwn(user, api.RevokeOwn{Delegation: json.RawMessage(mine)})), first)

		s.revoke(api.RevokeDelegation, s.claimsOf(theirToken).User.DelegationID)
		s.is("after an admin's, for every issuer", far.judgeToken(theirToken), "token_revoked")
		far.judgeDelegation(s.delegation(newHolder("stranger"), "", delegationID(id))).want(403, "DELEGATION_REVOKED")
	}
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeDelegation, Target: "del_2", UserRef: user.id}).want(200)
	s.askToken(bot, "delegation", s.delegation(user.holder, "", delegationID("del_2"))).want(400, "DELEGATION_REVOKED")
	s.askToken(bot, "delegation", s.delegation(other.holder, "", delegationID("del_2"))).want(200)
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeDelegation, Target: "del_3", UserRef: "usr_nobody"}).want(404, "user_ref")
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeDelegation, Target: "delegation.json"}).want(400, "del_")
	for _, req := range []api.RevokeOwn{{}, {All: true, DelegationID: "del_3"}, {DelegationID: "3"}, {DelegationID: "del_" + strings.Repeat("x", 253)}} {
		s.revokeOwn(user, req).want(400, "INVALID_FIELD_FORMAT")
	}

	s.revoke(api.RevokeUser, user.id)
	for _, route := range []string{"GET /v1/revocations", "GET /v1/audit"} {
		if body := string(s.admin(route, nil).want(200, user.ref).body); strings.Contains(body, "example.com") {
			t.Errorf("%s names a person: %s", route, body)
		}
	}
}

func TestRevokingAUser(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	bot := s.register("bot", "*")
	for name, revoke := range map[string]func(person){
		"by-admin": func(p person) { s.revoke(api.RevokeUser, p.ref) },
		"by-self":  func(p person) { s.revokeOwn(p, api.RevokeOwn{All: true}).want(200, `"type":"user"`) },
	} {
		old := s.enrol(name + "@example.com")
		document := s.delegation(old.holder, "")
		token := s.token(bot, "delegation", document)
		revoke(old)
		s.admin("POST /v1/users", api.Enrolment{ID: old.id, PublicKey: old.pem()}).want(409, "key_taken")
		s.revokeOwn(old, api.RevokeOwn{DelegationID: "del_1"}).want(403, "USER_REVOKED")

		again := s.enrol(old.id)
		revoke(old) // a repeat leaves the new key alone
		s.is("the old key's token", s.judgeToken(token), "token_revoked")
		s.askToken(bot, "delegation", document).want(400, "DELEGATION_REVOKED")
		s.is("the new key's token", s.judgeToken(s.token(bot, "delegation", s.delegation(again.holder, ""))), "valid")
		s.is("revoking by id", s.revoke(api.RevokeUser, old.id).Target, again.ref)
	}

	s.run("a restored database that lacks the user", func(s site) {
		lost := s.enrol("lost@example.com")
		s.revoke(api.RevokeUser, lost.ref)
		s.sql(`DELETE FROM users`)
		s.judgeDelegation(s.delegation(lost.holder, "")).want(403, "DELEGATION_REVOKED")
		s.admin("POST /v1/users", api.Enrolment{ID: lost.id, PublicKey: lost.pem()}).want(409, "key_taken")
	})
}

func TestAUserCannotBloatTheList(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	user, bot := s.enrol("user@example.com"), s.register("bot", "*")
	brief := s.delegation(user.holder, "", delegationID("del_brief"))
	s.revokeOwn(user, api.RevokeOwn{Delegation: json.RawMessage(brief)}).want(200)
	// A copy whose expiry was altered must not shorten the entry's stay.
	lasting := s.delegation(user.holder, "", delegationID("del_lasting"), func(g *aaip.Grant) { g.ExpiresAt = time.Date(2999, 1, 1, 0, 0, 0, 0, time.UTC) })
	s.revokeOwn(user, api.RevokeOwn{Delegation: json.RawMessage(strings.Replace(lasting, "2999-", "1999-", 1))}).want(200)
	s.is("outcomes", s.race(260, func(i int) any { return s.revokeOwn(user, api.RevokeOwn{DelegationID: fmt.Sprint("del_", i)}).status }), "map[200:254 409:6]")
	s.revokeOwn(user, api.RevokeOwn{DelegationID: "del_more"}).want(409, "TOO_MANY_REVOCATIONS", "NOT revoked")

	s.advance(2 * time.Hour)
	s.until("the expired delegation's entry to leave", func() bool { return s.listed(aip.RevokedDelegations, "del_brief") == "" })
	s.is("the altered copy's entry", s.listed(aip.RevokedDelegations, "del_lasting"), "revoked_by_user")
	s.askToken(bot, "delegation", s.delegation(user.holder, "", delegationID("del_brief"))).want(400, "DELEGATION_REVOKED")
	s.revokeOwn(user, api.RevokeOwn{DelegationID: "del_more"}).want(200)

	// At the limit, both remedies work.
	s.revokeOwn(user, api.RevokeOwn{DelegationID: "del_last"}).want(409)
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeDelegation, Target: "del_last", UserRef: user.ref}).want(200)
	s.revokeOwn(user, api.RevokeOwn{All: true}).want(200)
}

func TestWhoMayCallTheDelegationRoutes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	private := s.sibling(func(o *registrytest.Options) { o.Web.PrivateReads = true })
	user, bot := s.enrol("user@example.com"), s.register("bot")
	reader, registrar := s.grant(api.Grant{Role: api.RoleReader}).Secret, s.grant(api.Grant{}).Secret
	as := func(id string, h holder, route string) string {
		h.id = id
		return s.assertion(h, route, "")
	}
	for bearer, status := range map[string]int{"": 401, as(user.ref, user.holder, "/v1/users"): 401, reader: 403, registrar: 403} {
		s.do("GET /v1/users", bearer, nil).want(status)
		s.do("POST /v1/users", bearer, api.Enrolment{ID: "new", PublicKey: newHolder("").pem()}).want(status)
	}
	check := api.VerifyDelegation{Delegation: json.RawMessage(s.delegation(user.holder, ""))}
	private.do("POST /v1/delegations/verify", "", check).want(401, `{"error":{"code":"CREDENTIAL_REQUIRED"`)
	private.do("POST /v1/delegations/verify", reader, check).want(200)

	const route = registry.RevokeOwnRoute
	spent := as(user.public.Thumbprint(), user.holder, route)
	private.do("POST "+route, spent, api.RevokeOwn{DelegationID: "del_1"}).want(200)
	for _, bearer := range []string{"", reader, registrar, s.Admin, s.token(bot), spent, as(bot.id, bot, route), as(user.ref, bot, route),
		as(user.id, user.holder, route), as(user.ref, user.holder, "/v1/token")} {
		s.do("POST "+route, bearer, api.RevokeOwn{All: true}).want(401, "IDENTITY_VERIFICATION_FAILED")
	}
	s.is("the user's entry", s.listed(aip.RevokedUsers, user.ref), "")
}
