package logins_test

import (
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

// visit takes a browser to the provider and back, and returns the request that would finish its sign-in.
func (c company) visit(rule string) api.Login {
	c.T.Helper()
	flow, err := c.StartLogin(c.T.Context(), rule, api.LoginStart{})
	c.OK(err)
	return api.Login{Rule: rule, Code: c.provider.Authorize(flow.URL).Get("code"), CodeVerifier: flow.CodeVerifier}
}

func (c company) finish(req api.Login) error {
	return coretest.Err(c.Login(c.T.Context(), registry.Actor{}, req))
}

// usersRule lets agents act for the people who sign in to an application at the provider.
func (c company) usersRule(name, clientID string) api.TrustRule {
	return api.TrustRule{Name: name, Grants: api.GrantsUser, Issuer: c.provider.URL, ClientID: clientID, Claims: c.provider.Rule("", "").Claims}
}

func TestTheBrowsersFlow(t *testing.T) {
	secrets := map[string]string{}
	c, ctx := newCompany(t, func(o *coretest.Options) { o.ClientSecretFiles = secrets }), t.Context()

	c.run("a code works once, and with its own verifier", func(c company) {
		mine, stolen := c.visit("corp"), c.visit("corp")
		stolen.CodeVerifier = mine.CodeVerifier
		c.Refused(c.finish(stolen), registry.Unauthenticated, "identity_refused")
		c.OK(c.finish(mine))
		c.Refused(c.finish(mine), registry.Unauthenticated, "identity_refused", "sign in again")
	})
	c.run("a wrong nonce", func(c company) {
		defer c.provider.SignInAs(lead)
		for _, nonce := range []any{"another", "", nil} {
			c.provider.SignInAs(issuertest.Members{"nonce": nonce})
			refused := c.Refused(c.finish(c.visit("corp")), registry.Unauthenticated, "identity_refused")
			c.Is("the cause", refused.Cause, `rule "corp": /nonce: the token is from another sign-in`)
		}
	})
	c.run("the browser goes on to the console or to loopback, and nowhere else", func(c company) {
		const random = ".AAAAAAAAAAAAAAAAAAAAAAAAAA"
		for answer, want := range map[string]string{
			"code=a%26b&x=y&state=0" + random:       "https://registry.test/console/callback?code=a%26b&rule=corp&state=0" + random,
			"error=Call+us&state=8421" + random:     "http://127.0.0.1:8421/callback?code=&error=unknown&rule=corp&state=8421" + random,
			"code=a&state=80" + random:              "",
			"code=a&state=1@example.com/" + random:  "",
			"code=a&state=8421" + random + "%0d%0a": "",
		} {
			query, _ := url.ParseQuery(answer)
			onward, err := c.ResumeLogin("corp", query)
			c.Is(answer, []any{onward, err != nil}, []any{want, want == ""})
		}
	})
	c.run("only a rule for operators with a client and discovery is offered", func(c company) {
		clientless, fixed := c.provider.Rule("clientless", api.RoleReader), c.provider.Rule("fixed", api.RoleReader)
		clientless.ClientID, fixed.JWKS = "", issuertest.JWKS(c.provider.Key())
		c.add(clientless)
		c.add(fixed)
		c.add(c.usersRule("chat", "chat-app"))
		list, err := c.LoginRules(ctx)
		c.OK(err)
		c.Is("the rules", list.Rules, []api.LoginRule{{Name: "corp", Issuer: c.provider.URL}})
		for _, rule := range []string{"fixed", "chat"} {
			c.Refused(coretest.Err(c.StartLogin(ctx, rule, api.LoginStart{})), registry.NotFound, "rule_not_found")
			req := c.visit("corp")
			req.Rule = rule
			c.Refused(c.finish(req), registry.NotFound, "rule_not_found") // before any secret is sent
		}
	})
	c.run("an ID token that agents are handed signs nobody in", func(c company) {
		byAudience, operators := c.usersRule("new", "other-app"), c.provider.Rule("new", api.RoleReader)
		byAudience.Audience = issuertest.ClientID
		operators.ClientID = "chat-app"
		byClient := c.usersRule("new", issuertest.ClientID)
		byClient.Audience = "mail-api"
		// The last has the public URL as its audience, as the rule "clientless" has.
		for _, rule := range []api.TrustRule{c.usersRule("new", issuertest.ClientID), byAudience, byClient, operators, c.usersRule("new", "")} {
			c.Is(rule.Grants+" of "+rule.ClientID, coretest.Outcome(nil, c.tryAdd(c.Admin, rule)), "Conflict/audience_shared")
		}
		present := func(rule string, claims issuertest.Members) string {
			return coretest.Outcome(c.present(rule, c.provider.Token(claims)))
		}
		const refused = "Unauthenticated/identity_refused"
		both := []string{"chat-app", issuertest.ClientID}
		c.Is("for both", present("corp", issuertest.Members{"aud": both}), refused)
		c.Is("for both, and given to the registry", present("corp", issuertest.Members{"aud": both, "azp": issuertest.ClientID}), "ok")
		c.Is("for the registry alone", present("corp", issuertest.Members{"aud": both[1:]}), "ok")
		c.Is("under a rule with no client", present("clientless", issuertest.Members{"aud": []string{"chat-app", c.Options.PublicURL}, "azp": "chat-app"}), refused)
	})
	c.run("a client secret goes to its own issuer, and into no error", func(c company) {
		strict := company{c.Replica, issuertest.NewProvider(t, c.Now)}
		strict.provider.Secret = "s3cret+/"
		c.add(strict.provider.Rule("strict", api.RoleReader))
		file := filepath.Join(t.TempDir(), "secret")
		secrets[strict.provider.URL] = file
		c.OK(os.WriteFile(file, []byte("outdated\n"), 0o600))
		refused := c.Refused(strict.finish(strict.visit("strict")), registry.Unavailable, "issuer_unavailable")
		c.Is("the cause", refused.Cause, `rule "strict": its token endpoint answered 401 invalid_client: check the rule's client_id, and the server's --client-secret-file`)
		c.OK(os.WriteFile(file, []byte("s3cret+/\r\n"), 0o600))
		c.OK(strict.finish(strict.visit("strict")))
		c.OK(c.finish(c.visit("corp"))) // whose provider would refuse a secret
	})
	c.run("a broken provider harms only its own logins", func(c company) {
		bad := company{c.Replica, issuertest.NewProvider(t, c.Now)}
		c.add(bad.provider.Rule("bad", api.RoleReader))
		req := bad.visit("bad")
		for _, body := range []string{"", "<html>", `{"access_token": "a"}`, `{"access_token": "a", "id_token": "` + strings.Repeat("a", 2<<20) + `"}`} {
			bad.provider.Answer(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				_, _ = io.WriteString(w, body)
			})
			c.Refused(bad.finish(req), registry.Unavailable, "issuer_unavailable")
		}
		before := c.provider.Requests.Load()
		bad.provider.Answer(http.RedirectHandler(c.provider.URL+"/token", http.StatusTemporaryRedirect).ServeHTTP)
		c.Refused(bad.finish(req), registry.Unavailable, "issuer_unavailable")
		c.Is("redirects followed", c.provider.Requests.Load()-before, 0)

		release, outcomes := make(chan struct{}), make(chan error, 33)
		bad.provider.Answer(func(http.ResponseWriter, *http.Request) { <-release })
		for range cap(outcomes) {
			go func() { outcomes <- bad.finish(req) }()
		}
		refused := c.Refused(<-outcomes, registry.Unavailable, "issuer_unavailable")
		c.Is("the first to be answered", refused.Cause, `rule "bad": too many sign-ins are waiting for its token endpoint`)
		err := c.finish(c.visit("corp"))
		close(release)
		c.OK(err)
		for range cap(outcomes) - 1 {
			c.Refused(<-outcomes, registry.Unavailable, "issuer_unavailable")
		}
	})
}
