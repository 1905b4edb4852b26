package web_test

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

const fiftyDollars = `{"max_amount":{"currency":"USD","value":50}}`

// A person is an enrolled user. The holder's id is the one in their delegations.
type person struct {
	holder
	ref string
}

func (s site) enrol(id string) person {
	s.t.Helper()
	h := newHolder(id)
	return person{h, bodyOf[api.User](s.admin("POST /v1/users", api.Enrolment{ID: id, PublicKey: h.pem()}).want(201)).UserRef}
}

// delegation lets the agent "bot" send payments for an hour, unless edits say otherwise.
func (s site) delegation(from holder, constraints string, edits ...func(*aaip.Grant)) string {
	s.t.Helper()
	grant := aaip.Grant{Issuer: aaip.Identity{ID: from.id}, Subject: aaip.Identity{ID: "bot"}, Scope: []string{"payments:send"},
		Constraints: json.RawMessage(constraints), ExpiresAt: s.Now().Add(time.Hour)}
	for _, edit := range edits {
		edit(&grant)
	}
	document, err := grant.Sign(from.key, s.Now())
	s.ok(err)
	return string(document)
}

func delegationID(id string) func(*aaip.Grant) { return func(g *aaip.Grant) { g.ID = id } }

// judgeDelegation asks with more members, if any.
func (s site) judgeDelegation(document string, more ...string) siteReply {
	return s.do("POST /v1/delegations/verify", "", "{"+strings.Join(append(more, `"delegation":`+document), ",")+"}")
}

func (s site) claimsOf(token string) (claims aip.Token) {
	s.t.Helper()
	jwt, err := jose.ParseJWT(token)
	s.ok(err)
	s.ok(json.Unmarshal(jwt.Payload, &claims))
	return claims
}

func TestEnrolment(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	enrol := func(id string, key any) siteReply {
		text, _ := json.Marshal(key)
		return s.admin("POST /v1/users", api.Enrolment{ID: id, PublicKey: text})
	}
	user, other := newHolder("User@example.com"), newHolder("other")
	inHex := hex.EncodeToString(user.key.Public().(ed25519.PublicKey))
	ref := bodyOf[api.User](enrol(user.id, inHex).want(201, user.public.Thumbprint())).UserRef
	for _, key := range []any{strings.ToUpper(inHex) + "\r\n", user.public.PEM(), user.public.JWK()} {
		enrol("user@example.com", key).want(200, ref, user.id)
	}
	enrol("user@example.com", other.public.PEM()).want(409, "user_id_taken", ref)
	enrol("other", inHex).want(409, "key_taken")
	enrol("other", s.register("bot").public.PEM()).want(409, "key_taken")
	enrol("other", newHolder("", aip.P256).public.PEM()).want(400, "Ed25519 alone")
	enrol("other", inHex[2:]).want(400, "64 hex digits")
	enrol("other", strings.Repeat("0", 64)).want(400, "invalid_public_key")
	enrol("other", nil).want(400, "public_key is required")
	for _, id := range []string{"", " other", "a\nb", strings.Repeat("x", 513)} {
		enrol(id, other.public.PEM()).want(400, `"detail":"id `)
	}
	long := s.enrol("a b" + strings.Repeat("😀", 509))
	s.is("the ref of an id", s.revoke(api.RevokeUser, long.id).Target, long.ref)
	s.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeUser, Target: "nobody@example.com"}).want(404, "user_not_found")

	first := bodyOf[api.UserList](s.admin("GET /v1/users?limit=1", nil))
	rest := bodyOf[api.UserList](s.admin("GET /v1/users?cursor="+first.NextCursor, nil))
	s.is("pages", []any{len(first.Users), first.Users[0].RevokedAt.IsZero(), len(rest.Users), rest.Users[0].RevokedAt.IsZero(), rest.NextCursor}, "[1 true 1 false ]")
	s.is("racing keys for one id", s.race(6, func(int) any { return enrol("raced", newHolder("").public.PEM()).status }), "map[201:1 409:5]")
}

func TestAKeyIsAUsersOrAnAgents(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	user, revoked, bot := s.enrol("user@example.com"), s.enrol("revoked@example.com"), s.register("bot")
	s.revoke(api.RevokeUser, revoked.ref)
	for _, p := range []person{user, revoked} {
		s.run(p.id, func(s site) {
			s.admin("POST /v1/agents", api.Registration{AgentID: p.id, PublicKey: p.pem()}).want(409, "key_taken")
			s.admin("POST /v1/agents/bot/rotate-key", api.KeyRotation{NewPublicKey: p.pem()}).want(409, "key_taken")
		})
	}
	s.run("a restored database that lacks the revoked key's agent", func(s site) {
		s.revoke(api.RevokeAgentKey, bot.public.Thumbprint())
		lost := newHolder("")
		s.sql(fmt.Sprintf(`UPDATE revocations SET id = '%s', target = '%[1]s' WHERE list = 'revoked_agent_keys'`, lost.public.Thumbprint()))
		s.admin("POST /v1/users", api.Enrolment{ID: "thief", PublicKey: lost.pem()}).want(409, "key_taken")
	})
}

func TestAnIssuerIsNamedAsEnrolled(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for enrolled, claimed := range map[string]string{"did:example:aBc": "did:example:Abc", "adm\u0130n@example.com": "admin@example.com"} {
		document := s.delegation(s.enrol(enrolled).holder, "", func(g *aaip.Grant) { g.Issuer.ID = claimed })
		s.is("the issuer", bodyOf[api.VerifiedDelegation](s.judgeDelegation(document).want(200)).Issuer.ID, enrolled)
	}
}

func TestVerifyingADelegation(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	user := s.enrol("user@example.com")
	good := s.delegation(user.holder, fiftyDollars, delegationID("del_1"))
	s.judgeDelegation(good).want(200, `"valid":true,"issuer_enrolled":true`, user.ref, `"request_checked":false`)
	s.judgeDelegation(good, `"agent_id":"BOT"`, `"scope":"payments:send"`, `"request":{"amount":50.00,"currency":"USD"}`).want(200, `"request_checked":true`)
	s.judgeDelegation(s.delegation(newHolder("stranger@example.com"), "")).want(200, `"issuer_enrolled":false,"delegation_id"`)

	s.judgeDelegation(good, `"request":{"amount":50.01,"currency":"USD"}`).want(403, `{"error":{"code":"CONSTRAINT_VIOLATED","message":"Amount 50.01 exceeds maximum 50 USD",`+
		`"details":{"delegation_id":"del_1","constraint_type":"max_amount","attempted_value":50.01,"limit":50}}}`)
	s.judgeDelegation(good, `"request":{}`).want(403, "CONSTRAINT_VIOLATED")
	s.judgeDelegation(good, `"scope":"payments:refund"`).want(403, "SCOPE_INSUFFICIENT")
	s.judgeDelegation(good, `"agent_id":"other"`).want(403, "IDENTITY_VERIFICATION_FAILED")
	s.judgeDelegation(s.delegation(newHolder("USER@example.com"), "")).want(403, "IDENTITY_VERIFICATION_FAILED")
	s.judgeDelegation(strings.Replace(good, `"value":50`, `"value":500`, 1)).want(403, "SIGNATURE_INVALID")
	s.judgeDelegation(s.delegation(user.holder, "", func(g *aaip.Grant) { g.NotBefore = s.Now().Add(30 * time.Minute) })).want(403, "DELEGATION_NOT_YET_VALID")
	s.judgeDelegation(strings.Replace(good, `"1.0"`, `"2.0"`, 1)).want(400, "INVALID_DELEGATION")
	s.judgeDelegation("null").want(400, "MISSING_REQUIRED_FIELD")
	s.judgeDelegation(good, `"request":{"price":1}`).want(400, "INVALID_FIELD_FORMAT", "request.price")
	s.judgeDelegation(`"`+strings.Repeat("x", 70_000)+`"`).want(413, `{"error":{"code":"BODY_TOO_LARGE"`)
	s.advance(time.Hour)
	s.judgeDelegation(good).want(403, "DELEGATION_EXPIRED")
}

func TestADelegationKeepsItsSpelling(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	user, bot := s.enrol("user@example.com"), s.register("bot", "*")
	unsigned, err := strictjson.SortedWithout([]byte(strings.Replace(s.delegation(user.holder, fiftyDollars), `"value":50`, `"value":1000.0`, 1)), "signature")
	s.ok(err)
	document := fmt.Sprintf("{\r\n  \"signature\": \"%x\", %s", ed25519.Sign(user.key.(ed25519.PrivateKey), unsigned), unsigned[1:])
	asString, _ := json.Marshal(document)
	s.judgeDelegation(document).want(200, `"value":1000.0`)
	s.judgeDelegation(string(asString)).want(200)
	s.is("constraints", string(s.claimsOf(s.token(bot, "delegation", document)).Constraints), `{"max_amount":{"currency":"USD","value":1000.0}}`)
}

func TestDelegatedTokens(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	user, bot := s.enrol("User@example.com"), s.register("bot", "payments:*", "data:read:profile", "admin")
	ask := func(document string, fields ...string) siteReply {
		return s.askToken(bot, append(fields, "delegation", document)...)
	}
	wide := s.delegation(user.holder, fiftyDollars, delegationID("del_1"), func(g *aaip.Grant) {
		g.Issuer.ID, g.Scope = "user@example.com", []string{"payments:send", "data:*", "email:send"}
	})
	token := s.token(bot, "delegation", wide)
	claims := s.claimsOf(token)
	s.is("scope", claims.Scope, "data:read:profile payments:send")
	s.is("user", []string{claims.User.UserID, claims.User.UserRef, claims.User.AuthMethod, claims.User.DelegationID}, []string{user.id, user.ref, "aaip", "del_1"})
	ask(wide, "scope", "payments:send").want(200, `"scope":"payments:send"`)
	for _, scope := range []string{"admin", "email:send", "payments:*", "data:*"} {
		ask(wide, "scope", scope).want(400, "invalid_scope")
	}
	ask(s.delegation(user.holder, "", func(g *aaip.Grant) { g.Scope = []string{"email:send"} })).want(400, "invalid_scope", "none of")

	for name, document := range map[string]string{
		"an enrolled name with another key": s.delegation(newHolder(user.id), ""),
		"an enrolled key with another name": s.delegation(user.holder, "", func(g *aaip.Grant) { g.Issuer.ID = "other@example.com" }),
		"another user's name":               s.delegation(user.holder, "", func(g *aaip.Grant) { g.Issuer.ID = s.enrol("boss@example.com").id }),
		"a stranger":                        s.delegation(newHolder("stranger@example.com"), ""),
		"to another agent":                  s.delegation(user.holder, "", func(g *aaip.Grant) { g.Subject.ID = "other-bot" }),
	} {
		s.run(name, func(s site) {
			s.askToken(bot, "delegation", document).want(400, "invalid_grant", "IDENTITY_VERIFICATION_FAILED")
		})
	}
	ask("delegation.json").want(400, "invalid_grant", "INVALID_DELEGATION")
	ask(s.delegation(user.holder, `{"note":"`+strings.Repeat("x", 4096)+`"}`)).want(400, "4 KiB")

	act := func(request string) siteReply {
		return s.do("POST /v1/verify", "", fmt.Sprintf(`{"token":%q,"audience":%q,"reuse":true,"request":%s}`, token, toolsURL, request))
	}
	act(`{"amount":49.99,"currency":"USD"}`).want(200, `"valid":true`)
	act(`{"amount":"50.01","currency":"USD"}`).want(200, `"valid":false,"error":"constraint_violated"`)
	act(`{"amount":-1,"currency":"USD"}`).want(400, "request.amount")
	s.do("POST /v1/verify", "", api.VerifyAction{Verify: api.Verify{AID: bot.record.AID}, Request: &aaip.Action{}}).want(400, "goes with a token")

	s.run("a gateway hands the constraints on", func(s site) {
		token := s.token(bot, "delegation", s.delegation(user.holder, `{"blocked_keywords":["café","100%"]}`, delegationID("del_2")))
		h := s.do("GET /v1/authz?audience="+toolsURL, token, nil).want(200).header
		s.is("headers", []string{h.Get("X-Agent-User"), h.Get("X-Agent-Delegation"), h.Get("X-Agent-Constraints")},
			[]string{user.id, "del_2", `{"blocked_keywords":["caf\u00e9","100\u0025"]}`})
	})
	s.run("a token lies within its delegation and its window", func(s site) {
		start := s.Now().UTC().Add(10 * time.Minute).Truncate(time.Second)
		end := start.Add(4 * time.Minute)
		windowed := s.delegation(user.holder, fmt.Sprintf(`{"time_window":{"start":%q,"end":%q}}`, start.Format(time.RFC3339),
			end.Add(time.Second/2).In(time.FixedZone("", 7200)).Format(time.RFC3339Nano)))
		s.askToken(bot, "delegation", windowed).want(400, "invalid_grant", "window opens")
		s.advance(10 * time.Minute)
		s.is("the window's end", s.claimsOf(s.token(bot, "delegation", windowed)).ExpiresAt, end)
		s.is("the expiry", s.claimsOf(s.token(bot, "delegation", s.delegation(user.holder, "", func(g *aaip.Grant) { g.ExpiresAt = end }))).ExpiresAt, end)
		s.advance(5 * time.Minute)
		s.askToken(bot, "delegation", windowed).want(400, "invalid_grant", "window closed")
	})
}
