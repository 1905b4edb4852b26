package tokens_test

import (
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

type (
	members = issuertest.Members
	edit    = func(*registry.TokenRequest)
)

func forPerson(idToken string) edit {
	return func(req *registry.TokenRequest) {
		req.SubjectToken = idToken
		req.SubjectTokenType = api.TypeIDToken
	}
}

func from(token string) edit {
	return func(req *registry.TokenRequest) {
		req.SubjectToken = token
		req.SubjectTokenType = api.TypeAccessToken
	}
}

func to(agentID string) edit {
	return func(req *registry.TokenRequest) { req.Audience = "https://registry.test/v1/agents/" + agentID }
}

func scoped(scope string) edit { return func(req *registry.TokenRequest) { req.Scope = scope } }

// withProvider returns a registry on which agents whose ids start with "chat" may act for the provider's people.
func withProvider(t *testing.T) (*coretest.Replica, *issuertest.Issuer) {
	t.Parallel()
	r := coretest.New(t)
	provider := r.Platform()
	provider.Audience = "chat-app"
	r.AddRule(api.TrustRule{Name: "staff", Grants: api.GrantsUser, Issuer: provider.URL, ClientID: "chat-app", Claims: provider.Rule("").Claims,
		User: "{/email}", AgentPrefix: "Chat", Capabilities: []string{"mail:*", "calendar"}})
	return r, provider
}

func personOf(subject string) members {
	return members{"sub": subject, "email": subject + "@example.com", "email_verified": true}
}

func TestATokenForAPerson(t *testing.T) {
	r, provider := withProvider(t)
	ctx, bot := t.Context(), r.NewAgent("chat", "mail:read", "mail:send", "admin")
	claims := personOf("user")
	claims["exp"] = r.Now().Unix() + 100
	claims["auth_time"] = 1_700_000_000
	token := r.Claims(r.Token(bot, forPerson(provider.Token(claims))))
	r.Is("the token", []any{token.Subject, token.Scope, token.User.UserID, token.User.AuthMethod, token.User.AuthTime.Unix(), token.ExpiresAt.Unix()},
		[]any{"user/" + token.User.UserRef, "mail:read mail:send", "user@example.com", "oidc", 1_700_000_000, claims["exp"]})

	refused := func(what string, err error, parts ...string) {
		r.Run(what, func(r *coretest.Replica) { r.Refused(err, registry.Invalid, "invalid_request", parts...) })
	}
	for what, changes := range map[string]members{
		"for another client": {"aud": "other-app"}, "given to another client": {"azp": "other-app"}, "for the registry itself": {"aud": r.Options.PublicURL},
		"expired": {"exp": r.Now().Unix() - 1}, "of another tenant": {"tenant": "other"}, "of an unknown issuer": {"iss": "https://issuer.test"},
		"with an unverified address": {"email_verified": "true"}, "with no subject": {"sub": nil}, "with a line in its name": {"email": "a\nb"},
		"with an address that folds to another's": {"email": "\u212aim@example.com"},
		"a logout token": {"events": members{"http://schemas.openid.net/event/backchannel-logout": members{}}},
	} {
		claims := personOf("user")
		for name, value := range changes {
			claims[name] = value
		}
		refused(what, coretest.Err(r.AskToken(bot, forPerson(provider.Token(claims)))), "identity_refused")
	}
	good := provider.Token(personOf("user"))
	refused("an agent outside the rule", coretest.Err(r.AskToken(r.NewAgent("other", "mail:read"), forPerson(good))), "identity_refused")
	refused("as an agent's token", coretest.Err(r.AskToken(bot, from(good))), "signature_invalid")
	refused("an agent's token as an ID token", coretest.Err(r.AskToken(bot, forPerson(r.Token(bot)))), "identity_refused")
	refused("in another format", coretest.Err(r.AskToken(bot, forPerson(good), func(req *registry.TokenRequest) { req.Format = aip.FormatAIP })), "always at+jwt")
	r.Refused(coretest.Err(r.AskToken(bot, forPerson(good), scoped("admin"))), registry.Invalid, "invalid_scope")
	r.Refused(coretest.Err(r.JoinAs(coretest.NewHolder(""), "staff", good)), registry.Unauthenticated, "identity_refused")

	// The issuer and the subject say who it is. A name does not.
	holder, _, err := r.Enrol(ctx, r.Admin, api.Enrolment{ID: "user@example.com", PublicKey: coretest.NewHolder("").PEM()})
	r.OK(err)
	namesake := r.Token(bot, forPerson(provider.Token(members{"sub": "successor", "email": "user@example.com", "email_verified": true})))
	r.Refused(coretest.Err(r.Revoke(ctx, r.Admin, api.Revoke{Type: api.RevokeUser, Target: "user@example.com"})), registry.Conflict, "user_ambiguous", holder.UserRef)
	renamed := members{"sub": "user", "email": "renamed@example.com", "email_verified": true}
	r.Is("after a change of name", r.Claims(r.Token(bot, forPerson(provider.Token(renamed)))).User.UserRef, token.User.UserRef)
	users, err := r.Users(ctx, api.Page{Limit: 10})
	r.OK(err)
	r.Is("the users", []any{len(users.Users), users.Users[0].ID, users.Users[0].Issuer, users.Users[0].Subject}, []any{3, "renamed@example.com", provider.URL, "user"})
	r.End(api.RevokeUser, "renamed@example.com")
	refused("a revoked person", coretest.Err(r.AskToken(bot, forPerson(good))), "token_revoked")
	r.Is("the namesake's token", r.JudgeToken(namesake), "valid")

	r.Done(r.DeleteTrustRule(ctx, r.Admin, "staff"))
	refused("under a deleted rule", coretest.Err(r.AskToken(bot, forPerson(provider.Token(personOf("new"))))), "identity_refused")
}

func TestNobodyPassesForAnother(t *testing.T) {
	r, provider := withProvider(t)
	bot := r.NewAgent("bot")
	rule := api.TrustRule{Name: "guests", Grants: api.GrantsUser, Issuer: provider.URL, ClientID: "chat-app", Claims: provider.Rule("").Claims, User: "{/name}"}
	twin := rule
	twin.Name = "twin"
	twin.JWKS = issuertest.JWKS(issuertest.NewKey("own", "ES256"))
	r.Is("an issuer of the same name, with other keys", coretest.Creation(r.AddTrustRule(t.Context(), r.Admin, twin)), "Conflict/issuer_conflict")
	r.AddRule(rule)
	token := r.Claims(r.Token(bot, forPerson(provider.Token(members{"name": "ro\u200bot\u202e"}))))
	r.Is("a name with characters that do not show", token.User.UserID, "ro\ufffdot\ufffd")
	r.Is("what a service tells namesakes apart by", api.VerdictOn(&token).Headers()["X-Agent-User-Ref"], token.User.UserRef)
}

func TestAnIDJAG(t *testing.T) {
	r, provider := withProvider(t)
	bot, key := r.NewAgent("chat", "mail:*", "admin"), coretest.NewHolder("")
	grant := func(typ string, changes members) edit {
		claims := provider.Claims(personOf("user"))
		for _, more := range []members{{"aud": r.Options.PublicURL, "client_id": "chat"}, changes} {
			for name, value := range more {
				claims[name] = value
			}
		}
		return func(req *registry.TokenRequest) { req.IDJAG = provider.Key().Sign(members{"typ": typ}, claims) }
	}
	const typ = "oauth-id-jag+jwt"
	withoutResource := func(req *registry.TokenRequest) { req.Audience = "" }
	token := r.Claims(r.Token(bot, grant(typ, members{"resource": "https://mail.test/mcp", "scope": "mail:read admin"}), withoutResource))
	r.Is("the token", []string{token.Audience, token.Scope, token.User.UserID}, "[https://mail.test/mcp mail:read user@example.com]")

	proof := func(req *registry.TokenRequest) {
		var err error
		req.DPoP, err = aip.NewDPoP(key.Key, "POST", r.Options.PublicURL+registry.TokenRoute, "", r.Now())
		r.OK(err)
	}
	bound := members{"cnf": members{"jkt": key.Thumbprint()}}
	asSubject := func(req *registry.TokenRequest) {
		forPerson(req.IDJAG)(req)
		req.IDJAG = ""
	}
	for what, c := range map[string]struct {
		edits []edit
		want  string
	}{
		"with no limits":                 {[]edit{grant(typ, nil)}, "ok"},
		"bound, with its key":            {[]edit{grant(typ, bound), proof}, "ok"},
		"bound, with no proof":           {[]edit{grant(typ, bound)}, "Invalid/invalid_grant"},
		"bound to another key":           {[]edit{grant(typ, members{"cnf": members{"jkt": "other"}}), proof}, "Invalid/invalid_grant"},
		"with limits that would be lost": {[]edit{grant(typ, members{"authorization_details": []members{{"type": "payment"}}})}, "Invalid/invalid_grant"},
		"for another client_id":          {[]edit{grant(typ, members{"client_id": "chat-2"})}, "Invalid/invalid_grant"},
		"with no client_id":              {[]edit{grant(typ, members{"client_id": nil})}, "Invalid/invalid_grant"},
		"for another registry":           {[]edit{grant(typ, members{"aud": "chat-app"})}, "Invalid/invalid_grant"},
		"for another resource":           {[]edit{grant(typ, members{"resource": []string{"https://mail.test"}})}, "Invalid/invalid_target"},
		"beyond its scope":               {[]edit{grant(typ, members{"scope": "mail:read"}), scoped("mail:send")}, "Invalid/invalid_scope"},
		"an ID token in its place":       {[]edit{grant("JWT", members{"aud": "chat-app"})}, "Invalid/invalid_grant"},
		"in an ID token's place":         {[]edit{grant(typ, members{"client_id": "chat-2"}), asSubject}, "Invalid/invalid_request"},
	} {
		r.Is(what, coretest.Outcome(r.AskToken(bot, c.edits...)), c.want)
	}
}

// A relay is a chain of agents that serve one person, with the token of each.
type relay struct {
	agents []coretest.Holder
	tokens []string
}

func newRelay(r *coretest.Replica, provider *issuertest.Issuer, name string) (c relay) {
	subject := forPerson(provider.Token(personOf(name)))
	for i, id := range []string{"chat-a-" + name, "b-" + name, "c-" + name} {
		edits := []edit{subject}
		if i < 2 {
			edits = append(edits, to("bc"[i:i+1]+"-"+name))
		}
		c.agents = append(c.agents, r.NewAgent(id, "mail:*"))
		c.tokens = append(c.tokens, r.Token(c.agents[i], edits...))
		subject = from(c.tokens[i])
	}
	return c
}

func TestEveryRevocationCutsAChain(t *testing.T) {
	r, provider := withProvider(t)
	ctx, other, bystander := t.Context(), r.Sibling(), newRelay(r, provider, "bystander")
	for kind, cut := range map[string]struct {
		word string
		do   func(agent coretest.Holder, token aip.Token)
	}{
		"agent":   {"agent_revoked", func(a coretest.Holder, _ aip.Token) { r.End(api.RevokeAgent, a.ID) }},
		"key":     {"key_revoked", func(a coretest.Holder, _ aip.Token) { r.End(api.RevokeAgentKey, a.Thumbprint()) }},
		"token":   {"token_revoked", func(_ coretest.Holder, t aip.Token) { r.End(api.RevokeToken, t.Nonce) }},
		"session": {"session_revoked", func(_ coretest.Holder, t aip.Token) { r.End(api.RevokeSession, t.SessionID) }},
		"person":  {"token_revoked", func(_ coretest.Holder, t aip.Token) { r.End(api.RevokeUser, t.User.UserRef) }},
		"suspend": {"agent_revoked", func(a coretest.Holder, _ aip.Token) { r.Done(r.Suspend(ctx, r.Admin, a.ID, "")) }},
		"correct": {"aid_superseded", func(a coretest.Holder, _ aip.Token) {
			r.Done(r.Correct(ctx, r.Admin, a.ID, api.Correction{Name: new("x")}))
		}},
	} {
		for link := range 3 {
			what := kind + "-" + "abc"[link:link+1]
			c := newRelay(r, provider, what)
			r.Is("before "+what, other.JudgeToken(c.tokens[2]), "valid")
			cut.do(c.agents[link], r.Claims(c.tokens[link]))
			r.Is("after "+what, other.JudgeToken(c.tokens[2]), cut.word)
			if link < 2 {
				other.Refused(coretest.Err(other.AskToken(c.agents[2], from(c.tokens[1]))), registry.Invalid, "invalid_request", cut.word)
			}
			if kind == "suspend" {
				r.Done(r.Reinstate(ctx, r.Admin, c.agents[link].ID, ""))
				r.Is("reinstated "+what, other.JudgeToken(c.tokens[2]), "valid")
			}
		}
	}
	r.Is("an unrelated chain", other.JudgeToken(bystander.tokens[2]), "valid")
}

func TestHandingWorkOn(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	a, b, c := r.NewAgent("a", "repos.*", "mail"), r.NewAgent("Team:B", "repos.get", "repos.put", "admin"), r.NewAgent("c", "*")
	first := r.Token(a, to("team%3ab"), scoped("repos.*"))
	r.Advance(time.Minute)
	second := r.Token(b, from(first), to("c"))
	r.Token(b, from(first)) // as often as it likes
	third := r.Token(c, from(second), scoped("repos.get"))
	root, leaf := r.Claims(first), r.Claims(third)
	r.Is("the last token", []any{leaf.Subject, leaf.Chain(), leaf.SessionID, leaf.ExpiresAt, r.Claims(second).Scope},
		[]any{"a", "[a Team:B c]", root.SessionID, root.ExpiresAt, "repos.get repos.put"})
	judge := func(req api.Verify) string {
		req.Token, req.Audience, req.Reuse = third, coretest.Audience, true
		return r.Judge(req)
	}
	r.Is("demands", []string{judge(api.Verify{MaxDepth: 3}), judge(api.Verify{MaxDepth: 2}), judge(api.Verify{RequireUser: true}), judge(api.Verify{RequireDPoP: true})},
		"[valid chain_too_deep user_required dpop_required]")

	refused := func(h coretest.Holder, part string, edits ...edit) {
		t.Helper()
		r.Refused(coretest.Err(r.AskToken(h, edits...)), registry.Invalid, "invalid_request", part)
	}
	for _, wider := range []string{"admin", "mail", "repos.*", "repos.delete"} {
		r.Refused(coretest.Err(r.AskToken(b, from(first), scoped(wider))), registry.Invalid, "invalid_scope")
	}
	refused(b, "audience_mismatch", from(r.Token(a)))
	refused(b, "audience_mismatch", from(r.Token(a, to("team:b/renew"))))
	refused(c, "audience_mismatch", from(first))
	refused(a, "no loop", from(r.Token(a, to("a"))))
	refused(a, "no loop", from(r.Token(b, from(first), to("A"))))
	refused(b, "inherits", from(first), func(req *registry.TokenRequest) { req.SessionID = root.SessionID })
	refused(b, "bound to a key", from(r.Token(a, to(b.ID), func(req *registry.TokenRequest) {
		var err error
		req.DPoP, err = aip.NewDPoP(a.Key, "POST", r.Options.PublicURL+registry.TokenRoute, "", r.Now())
		r.OK(err)
	})))
	d, e := r.NewAgent("d", "*"), r.NewAgent("e", "*")
	refused(e, "chain_too_deep", from(r.Token(d, from(r.Token(c, from(second), to("d"))), to("e"))))
	r.Advance(4 * time.Minute)
	refused(b, "token_expired", from(first))
}

func TestExchangingDropsNoConstraintOrPerson(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	a, b := r.NewAgent("a", "*"), r.NewAgent("b", "*")
	user := r.NewUser("user@example.com")
	delegated := func(agent coretest.Holder, id, constraints string) edit {
		document := r.Delegation(user.Holder, constraints, func(g *aaip.Grant) {
			g.ID = id
			g.Subject.ID = agent.ID
		})
		return func(req *registry.TokenRequest) { req.Delegation = document }
	}
	first := r.Token(a, delegated(a, "del_a", `{"blocked_keywords":["secret"]}`), to("b"))
	second := r.Token(b, from(first))
	r.Is("what it inherits", []any{*r.Claims(second).User, string(r.Claims(second).Constraints)}, []any{*r.Claims(first).User, string(r.Claims(first).Constraints)})
	r.Is("the constraint", string(r.Claims(second).Constraints), `{"blocked_keywords":["secret"]}`)
	r.Refused(coretest.Err(r.AskToken(b, from(first), delegated(b, "del_b", ""))), registry.Invalid, "invalid_request", "give one")
	r.End(api.RevokeDelegation, "del_a")
	r.Is("once the delegation is revoked", r.JudgeToken(second), "token_revoked")
}

func TestFormats(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, func(o *coretest.Options) { o.TokenFormat = aip.FormatRFC9068 })
	bot := r.NewAgent("team:bot")
	as := func(format aip.TokenFormat) edit { return func(req *registry.TokenRequest) { req.Format = format } }
	for format, want := range map[aip.TokenFormat]string{
		"": "at+jwt team:bot", aip.FormatAIP: "aip+jwt team:bot", aip.FormatJWTSVID: "JWT spiffe://registry.test/agent/team_3Abot",
	} {
		token := r.Token(bot, as(format))
		jwt, err := jose.ParseJWT(token)
		r.OK(err)
		r.Is("its typ, sub and verdict", jwt.Header.Typ+" "+r.Claims(token).Subject+" "+r.JudgeToken(token), want+" valid")
	}
	r.Refused(coretest.Err(r.AskToken(bot, as("JWT"))), registry.Invalid, "invalid_request", "token_format")
	r.Done(r.PrepareKey(t.Context(), r.Admin, api.PrepareKey{Purpose: aip.PurposeToken, Algorithm: aip.Ed25519}))
	r.Done(r.RotateKey(t.Context(), r.Admin, api.RotateKey{Purpose: aip.PurposeToken, Force: true}))
	r.Refused(coretest.Err(r.AskToken(bot, as(aip.FormatJWTSVID))), registry.Invalid, "invalid_request", "no EdDSA")
}

func TestRevokingAPersonWhomARestoreLost(t *testing.T) {
	r, provider := withProvider(t)
	bot, dump := r.NewAgent("chat", "mail:*"), r.BackUp()
	token := r.Token(bot, forPerson(provider.Token(personOf("user"))))
	lost := api.Revoke{Type: api.RevokeUser, Target: "usr_" + strings.Repeat("0", 32), Lost: true}
	r.Is("without a restore", coretest.Outcome(r.TryRevoke(lost)), "NotFound/user_not_found")

	r = r.Restored(dump)
	lost.Target = "user@example.com"
	r.Is("by name", coretest.Outcome(r.TryRevoke(lost)), "NotFound/user_not_found")
	lost.Target = r.Claims(token).User.UserRef
	r.Is("unasked", coretest.Outcome(r.TryRevoke(api.Revoke{Type: lost.Type, Target: lost.Target})), "NotFound/user_not_found")
	r.Is("their token", r.JudgeToken(token), "valid")
	r.Done(r.TryRevoke(lost))
	r.Refused(coretest.Err(r.AskToken(bot, forPerson(provider.Token(personOf("user"))))), registry.Invalid, "invalid_request", "token_revoked")
	r.Is("on the list", r.Listed(aip.RevokedUsers, lost.Target), "unspecified")
}
