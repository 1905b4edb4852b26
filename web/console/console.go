// Package console is the operator's pages. Package web mounts them behind its limits and its log.
//
// Links, redirects and cookies are relative, so the pages work under any host name and path prefix.
// Only a sign-in with a provider goes by the public URL.
package console

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

const (
	home     = "/console/"
	pageSize = 50
)

// Console serves the pages of one registry.
type Console struct {
	registry *registry.Registry
	version  string
	origins  *http.CrossOriginProtection
	cookie   string // its name
	secure   bool
}

// New returns the console of a registry.
func New(r *registry.Registry, version string) *Console {
	// Browsers share a host's cookies between its ports, so each registry needs a name of its own.
	sum := sha256.Sum256([]byte(r.Config().PublicURL))
	c := &Console{registry: r, version: version, origins: http.NewCrossOriginProtection(), cookie: fmt.Sprintf("agentroot-%x", sum[:4])}
	if public, err := url.Parse(r.Config().PublicURL); err == nil {
		// A proxy may rewrite Host. If this fails, only the origin that Host names is trusted.
		_ = c.origins.AddTrustedOrigin(public.Scheme + "://" + public.Host)
		if c.secure = public.Scheme == "https"; c.secure {
			c.cookie = "__Secure-" + c.cookie
		}
	}
	return c
}

// Request is one request for a page.
type Request struct {
	Writer http.ResponseWriter
	HTTP   *http.Request
	ID     string // as the log has it
	Target string // the :id of the route's path
	Body   []byte
	// Actor comes with its address. The console adds the credential.
	Actor *registry.Actor
	// TakeTime lifts the limit on how long the answer may take. It may be nil.
	TakeTime func()

	values url.Values // of the form, or else the query
	form   *page      // shown with the refusal, if there is one
}

func (r *Request) ctx() context.Context { return r.HTTP.Context() }

func (r *Request) value(name string) string { return strings.TrimSpace(r.values.Get(name)) }

func (r *Request) posted() bool { return r.HTTP.Method == http.MethodPost }

func (r *Request) takeTime() {
	if r.TakeTime != nil {
		r.TakeTime()
	}
}

func (r *Request) admin() bool {
	return r.Actor.Credential != nil && r.Actor.Credential.Role.Includes(api.RoleAdmin)
}

// root returns the way from this page to the console's first.
func (r *Request) root() string {
	path, inside := strings.CutPrefix(r.HTTP.URL.EscapedPath(), home)
	if !inside {
		return "." + home
	}
	return cmp.Or(strings.Repeat("../", strings.Count(path, "/")), "./")
}

// redirect leads to a path in the console. http.Redirect would make it absolute, and lose a proxy's prefix.
func (r *Request) redirect(path string) error {
	r.Writer.Header().Set("Location", r.root()+path)
	r.Writer.WriteHeader(http.StatusSeeOther)
	return nil
}

// Route is a page, or the target of a form. An error from Handle goes to Console.Fail.
type Route struct {
	Method, Path string
	Vital        bool // an admin's remedy, which no flood may shut out
	Handle       func(*Request) error
}

// Routes returns the console's routes, and that of the registry's front page.
func (c *Console) Routes() []Route {
	const get, post = http.MethodGet, http.MethodPost
	routes := []Route{
		{get, "/", false, func(r *Request) error { return c.show(r, page{name: "front", Title: "Registry"}) }},
		{get, "/console", false, func(r *Request) error { return r.redirect("") }},
		{get, home + "*", false, func(*Request) error { return errNoPage }},
		{get, home + "static/:id", true, static},
		{get, home + "sign-in", false, c.signInForm},
		{post, home + "sign-in", false, c.signIn},
		{get, home + "login", false, c.startLogin},
		{get, home + "callback", false, c.finishLogin},
		{post, home + "sign-out", false, c.signOut},
		{get, home, false, c.as(api.RoleReader, c.overview)},
		{get, home + "agents", false, c.as(api.RoleReader, c.agents)},
		{get, home + "agents/:id", false, c.as(api.RoleReader, c.agent)},
		{get, home + "workloads", false, c.as(api.RoleReader, c.workloads)},
		{get, home + "keys", false, c.as(api.RoleReader, c.keys)},
		{get, home + "revocations", false, c.as(api.RoleReader, c.revocations)},
		{get, home + "audit", false, c.as(api.RoleAdmin, c.audit)},
		{get, home + "credentials", false, c.as(api.RoleAdmin, c.credentials)},
		{get, home + "rules", false, c.as(api.RoleAdmin, c.rules)},
		{get, home + "people", false, c.as(api.RoleAdmin, c.logins)},
		{get, home + "users", false, c.as(api.RoleAdmin, c.users)},
	}
	for _, form := range []struct {
		path  string
		role  api.Role
		vital bool
		plan  func(*Request) (*action, error)
	}{
		{"agents/:id/suspend", api.RoleManager, true, c.suspend},
		{"agents/:id/reinstate", api.RoleManager, true, c.reinstate},
		{"agents/:id/revoke", api.RoleManager, true, c.revokeAgent},
		{"bulk/suspend", api.RoleManager, false, c.suspendMatching}, // a preview may read every agent, so these are limited
		{"bulk/revoke", api.RoleManager, false, c.revokeMatching},
		{"workloads/:id/revoke", api.RoleManager, true, c.revokeWorkload},
		{"workloads/:id/allow", api.RoleAdmin, true, c.allowWorkload},
		{"keys/:id/rotate", api.RoleAdmin, true, c.rotate},
		{"keys/:id/revoke", api.RoleAdmin, true, c.revokeKey},
		{"credentials/:id/revoke", api.RoleAdmin, true, c.revokeCredential},
		{"rules/:id/delete", api.RoleAdmin, true, c.deleteRule},
		{"users/:id/revoke", api.RoleAdmin, true, c.revokeUser},
	} {
		handle := c.as(form.role, c.confirmed(form.plan))
		routes = append(routes, Route{get, home + form.path, form.vital, handle}, Route{post, home + form.path, form.vital, handle})
	}
	for i, route := range routes {
		routes[i].Handle = func(r *Request) error {
			if err := c.admit(r); err != nil {
				return err
			}
			return route.Handle(r)
		}
	}
	return routes
}

var errNoPage = refuse(registry.NotFound, "page_not_found", "the console has no such page: check the address")

func refuse(kind registry.Kind, code, format string, args ...any) error {
	return &registry.Error{Kind: kind, Code: code, Detail: fmt.Sprintf(format, args...)}
}

// admit refuses what another site made the browser post, and reads the parameters.
func (c *Console) admit(r *Request) (err error) {
	if c.origins.Check(r.HTTP) != nil {
		return refuse(registry.Forbidden, "cross_origin", "the request came from another site, so nothing was done: open the console itself, and try there")
	}
	encoded := r.HTTP.URL.RawQuery
	if r.posted() {
		encoded = string(r.Body)
	}
	r.values, err = parseValues(encoded)
	return err
}

func parseValues(encoded string) (url.Values, error) {
	values, err := url.ParseQuery(encoded)
	if text, _ := url.QueryUnescape(encoded); err != nil || !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return nil, refuse(registry.Invalid, "invalid_request",
			"the parameters must be percent-encoded UTF-8 without NUL characters: use the console's own links and forms")
	}
	return values, nil
}
