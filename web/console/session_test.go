package console_test

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/registrytest"
)

const signInForm = "<h1>Sign in"

func noRedirects(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

func TestSignInAndOut(t *testing.T) {
	s := newSite(t)
	b := newBrowser(t, s.URL)
	b.get("/").click(`id="console"`).want(200, signInForm)
	next := b.get("/console/agents?prefix=a%26b").want(200, signInForm).all(`name="next" value="([^"]*)"`)[0]
	b.post("/console/sign-in", "secret", "agr_wrong", "next", next).want(401, signInForm, "ask an admin").lacks("agr_wrong")
	b.post("/console/sign-in").want(400, signInForm)
	b.post("/console/sign-in", "secret", " "+s.Admin+"\n", "next", next).want(200, "No agent matches", `value="a&amp;b"`)
	b.get("/v1/agents").want(401)

	replaced := copySession(b)
	b.post("/console/sign-in", "secret", s.Admin, "next", "//localhost/").want(200, "<h1>Overview")
	replaced.get("/console/").want(200, signInForm)

	other := copySession(b)
	other.base = s.Sibling(t).URL
	other.get("/console/").want(200, "<h1>Overview")
	b.post("/console/sign-out").want(200, signInForm)
	other.get("/console/").want(200, signInForm, "has ended")
	if cookies := b.client.Jar.Cookies(must(url.Parse(s.URL + "/console/"))); len(cookies) > 0 {
		t.Errorf("the browser still has %v", cookies)
	}
}

func copySession(b *browser) *browser {
	other := newBrowser(b.t, b.base)
	other.header.Set("Cookie", b.client.Jar.Cookies(must(url.Parse(b.base + "/console/")))[0].String())
	return other
}

func TestASessionEndsWithItsCredentialOrItsTime(t *testing.T) {
	s := newSite(t)
	s.register("bot", aip.Description{})
	second := s.credential(api.Grant{Name: "second", Role: api.RoleAdmin})
	link := must(must(client.New(s.URL, client.WithCredential(second.Secret))).ConsoleLink(t.Context()))
	revoked, lasting := s.signIn(second.Secret), s.signIn(s.Admin)
	brief := s.signIn(s.credential(api.Grant{Name: "brief", Role: api.RoleReader, ExpiresAt: s.Now().Add(time.Hour)}).Secret)

	revoked.base = s.Sibling(t).URL
	form := revoked.get("/console/agents/bot/revoke")
	must(s.api.RevokeCredential(t.Context(), second.ID))
	form.confirm().want(200, signInForm, "has ended", `value="agents/bot/revoke"`)
	s.wantStatus("bot", api.AgentActive)
	revoked.post("/console/sign-in", "secret", link.URL).want(401, "was revoked")

	s.Advance(2 * time.Hour)
	brief.get("/console/").want(200, signInForm)
	lasting.get("/console/").want(200, "<h1>Overview")
	s.Advance(10 * time.Hour)
	lasting.get("/console/").want(200, signInForm)
}

func TestALinkWorksOnceAndLeavesNoTrace(t *testing.T) {
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	t.Cleanup(func() { log.Close() })
	s := newSite(t, func(o *registrytest.Options) {
		o.Web.Log = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	})
	b := newBrowser(t, s.URL)
	b.post("/v1/console/links").want(401)
	link, late := must(s.api.ConsoleLink(t.Context())), must(s.api.ConsoleLink(t.Context()))
	code, lateCode := must(url.Parse(link.URL)).Fragment, must(url.Parse(late.URL)).Fragment
	b.send(http.MethodGet, link.URL, "").want(200, signInForm) // a previewer

	b.post("/console/sign-in", "secret", link.URL).want(200, "<h1>Overview")
	newBrowser(t, s.URL).post("/console/sign-in", "secret", code).want(401, "<code>registryctl console</code> for another")
	cookie := b.client.Jar.Cookies(must(url.Parse(link.URL)))[0]

	// Neither kind of secret passes for the other.
	b.post("/console/sign-in", "secret", cookie.Value).want(401)
	forged := newBrowser(t, s.URL)
	forged.header.Set("Cookie", cookie.Name+"="+lateCode)
	forged.get("/console/").want(200, signInForm)

	var stored string
	if err := s.database().QueryRow(t.Context(), `SELECT string_agg(id || encode(data, 'escape'), ' ') FROM tickets`).Scan(&stored); err != nil {
		t.Fatal(err)
	}
	s.Advance(5 * time.Minute)
	b.post("/console/sign-in", "secret", late.URL).want(401)

	logged := string(must(os.ReadFile(log.Name())))
	if !strings.Contains(logged, "path=/console/sign-in status=303") || !strings.Contains(stored, "console-session:") {
		t.Fatalf("the sign-in is missing from:\n%s\n%s", logged, stored)
	}
	for _, secret := range []string{code, lateCode, cookie.Value, s.Admin} {
		if strings.Contains(logged+stored, secret) {
			t.Errorf("%s is in:\n%s\n%s", secret, logged, stored)
		}
	}
}

func TestTheCookieIsSecureUnderHTTPS(t *testing.T) {
	s := newSite(t)
	secure := s.Sibling(t, func(o *registrytest.Options) { o.Registry.PublicURL = "https://registry.test" })
	for base, want := range map[string]bool{s.URL: false, secure.URL: true} {
		b := newBrowser(t, base)
		b.client.CheckRedirect = noRedirects
		c := b.post("/console/sign-in", "secret", s.Admin).want(303).Cookies()[0]
		if !c.HttpOnly || c.SameSite != http.SameSiteLaxMode || c.Domain != "" || c.Secure != want || strings.HasPrefix(c.Name, "__Secure-") != want {
			t.Errorf("want Secure %v, got %v", want, c)
		}
	}
	plain := newBrowser(t, secure.URL)
	plain.header = http.Header{"Origin": {"http://registry.test"}, "Sec-Fetch-Site": {"same-origin"}}
	plain.post("/console/sign-in", "secret", s.Admin).want(400, "sign in at https://registry.test/console/")
}

func TestOtherSitesCannotPost(t *testing.T) {
	s := newSite(t)
	s.register("bot", aip.Description{})
	b := s.signIn(s.Admin)
	for _, b.header = range []http.Header{
		{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}, "Origin": {"http://127.0.0.1:1"}},
		{"Origin": {"http://other.test"}}, {"Origin": {"null"}},
	} {
		for _, path := range []string{"agents/bot/revoke", "keys/" + s.kids("token", "pending")[0] + "/rotate", "sign-out", "sign-in"} {
			b.post("/console/"+path, "secret", s.Admin).want(403, "another site")
		}
		b.get("/console/agents/bot/revoke?reason=planted").want(200, "Revoke this agent?").lacks("planted")
	}
	s.wantStatus("bot", api.AgentActive)
	b.header = http.Header{"Origin": {s.URL}}
	b.post("/console/agents/bot/revoke").want(200)
	s.wantStatus("bot", api.AgentRevoked)
}

// Every link of every page must work behind a proxy with a path prefix, and by another name without the proxy.
func TestAnyHostAndPrefix(t *testing.T) {
	proxy := httptest.NewUnstartedServer(nil)
	t.Cleanup(proxy.Close)
	public := "http://" + proxy.Listener.Addr().String() + "/trust/registry"
	s := newSite(t, func(o *registrytest.Options) { o.Registry.PublicURL = public })
	proxy.Config.Handler = http.StripPrefix("/trust/registry", httputil.NewSingleHostReverseProxy(must(url.Parse(s.URL))))
	proxy.Start()
	s.register("javascript:Bot@example.com", aip.Description{})
	if link := must(s.api.ConsoleLink(t.Context())).URL; !strings.HasPrefix(link, public+"/console/sign-in#") {
		t.Errorf("the link is %s", link)
	}
	for _, base := range []string{public, strings.Replace(s.URL, "127.0.0.1", "localhost", 1)} {
		b := newBrowser(t, base)
		b.get("/console").want(200, signInForm)
		b.post("/console/sign-in", "secret", s.Admin).want(200, "<h1>Overview")
		if leaked := b.client.Jar.Cookies(must(url.Parse(base + "/v1/agents"))); len(leaked) > 0 {
			t.Errorf("the cookie goes beyond the console: %v", leaked)
		}
		seen := map[string]bool{}
		for queue := []response{b.get("/console/")}; len(queue) > 0; queue = queue[1:] {
			for _, href := range queue[0].all(`(?:href|src)="([^"#]*)"`) {
				if to := must(queue[0].Request.URL.Parse(href)).String(); !seen[to] {
					if seen[to] = true; !strings.HasPrefix(to, base+"/console/") {
						t.Fatalf("%s leads to %s", queue[0].Request.URL, to)
					}
					queue = append(queue, b.send(http.MethodGet, to, "").want(200).lacks(signInForm, "ZgotmplZ", "style=", "<style", "<script>"))
				}
			}
		}
		if !seen[base+"/console/agents/javascript:Bot@example.com/revoke"] {
			t.Errorf("the walk found only %v", seen)
		}
	}
}

func TestGuessingIsLimited(t *testing.T) {
	s := newSite(t, func(o *registrytest.Options) { o.Web.RateLimit = 10000 })
	b := newBrowser(t, s.URL)
	for range 2000 {
		if r := b.post("/console/sign-in", "secret", "agr_guess"); r.StatusCode != http.StatusUnauthorized {
			r.want(429, signInForm)
			s.signIn(s.Admin)
			return
		}
	}
	t.Error("no guess was limited")
}
