package console

import (
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// Link returns the address at which a browser redeems a code from Registry.SignInCode. The code is in
// the fragment, which reaches no log and no Referer, and only the form's post spends it, never a previewer.
func (c *Console) Link(code string) string {
	return c.registry.Config().PublicURL + home + "sign-in#" + code
}

// as lets through a session whose credential has the role, and sends a browser without one to sign in.
func (c *Console) as(role api.Role, handle func(*Request) error) func(*Request) error {
	return func(r *Request) error {
		query := url.Values{}
		if cookie, absent := r.HTTP.Cookie(c.cookie); absent == nil {
			credential, err := c.registry.SignedIn(r.ctx(), cookie.Value)
			if err == nil {
				if r.Actor.Credential = credential; !credential.Role.Includes(role) {
					return refuse(registry.Forbidden, "role_required",
						"this needs the role %s, and your credential's is %s: ask an admin for one that has it", role, credential.Role)
				}
				return handle(r)
			}
			if registry.Explain(err).Kind != registry.Unauthenticated {
				return err
			}
			query.Set("ended", "1")
		}
		here := url.URL{Path: strings.TrimPrefix(r.HTTP.URL.Path, home), RawQuery: r.HTTP.URL.RawQuery}
		if next := destination(here.String()); next != "" {
			query.Set("next", next)
		}
		return r.redirect(strings.TrimSuffix("sign-in?"+query.Encode(), "?"))
	}
}

var ownPage = regexp.MustCompile(`^(agents|bulk|workloads|keys|revocations|audit|credentials|rules|people|users)(/[\w-][\w.:@-]*){0,2}(\?[\w.:@%~&=+*-]*)?$`)

// destination returns next if it is a page of the console, and else the first page.
func destination(next string) string { return ownPage.FindString(next) }

type signInView struct {
	Next      string
	Ended     bool
	Providers []providerLink
}

func (c *Console) signInPage(r *Request, next string) page {
	return page{name: "sign-in", Title: "Sign in", Data: signInView{Next: next, Ended: r.value("ended") != "", Providers: c.providerLinks(r, next)}}
}

func (c *Console) signInForm(r *Request) error {
	return c.show(r, c.signInPage(r, destination(r.value("next"))))
}

func (c *Console) signIn(r *Request) error {
	next := destination(r.value("next"))
	r.form = new(c.signInPage(r, next))
	if c.secure && dropsSecureCookies(r.HTTP.Header.Get("Origin")) {
		return refuse(registry.Invalid, "https_required", "a session needs HTTPS here: sign in at %s", c.registry.Config().PublicURL+home)
	}
	// Without JavaScript, a person pastes the whole link.
	secret := r.value("secret")
	if secret = secret[strings.LastIndexByte(secret, '#')+1:]; secret == "" {
		return refuse(registry.Invalid, "invalid_request", "give a credential, or the whole link that `registryctl console` prints")
	}
	return c.startSession(r, secret, next)
}

func (c *Console) startSession(r *Request, secret, next string) error {
	credential, session, err := c.registry.SignIn(r.ctx(), secret)
	if err != nil {
		return err
	}
	_ = c.endSession(r) // the one that this replaces; failing that, it expires
	r.Actor.Credential = credential
	c.setCookie(r, c.cookie, session, 0)
	return r.redirect(next)
}

// dropsSecureCookies reports whether a browser at this origin would ignore the cookie, and so loop at the form.
func dropsSecureCookies(origin string) bool {
	u, err := url.Parse(origin)
	if err != nil || u.Scheme != "http" {
		return false
	}
	address, _ := netip.ParseAddr(u.Hostname())
	return u.Hostname() != "localhost" && !address.IsLoopback()
}

func (c *Console) signOut(r *Request) error {
	c.setCookie(r, c.cookie, "", -1) // first, so that the browser forgets it even with the database away
	if err := c.endSession(r); err != nil {
		return err
	}
	return r.redirect("sign-in")
}

func (c *Console) endSession(r *Request) error {
	if cookie, absent := r.HTTP.Cookie(c.cookie); absent == nil {
		return c.registry.SignOut(r.ctx(), cookie.Value)
	}
	return nil
}

// setCookie gives no Path, so the browser takes the directory of sign-in, with whatever prefix it sees.
func (c *Console) setCookie(r *Request, name, value string, maxAge int) {
	http.SetCookie(r.Writer, &http.Cookie{Name: name, Value: value, MaxAge: maxAge, HttpOnly: true, Secure: c.secure, SameSite: http.SameSiteLaxMode})
}
