package web

import (
	"net/http"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/web/console"
)

// consoleRoutes are public to the pipeline, since the console checks its own sessions. No cookie opens the API.
func (s *Server) consoleRoutes() []route {
	pages := console.New(s.registry, s.config.Version)
	routes := []route{{http.MethodPost, "/v1/console/links", reader, ordinary, withBody(func(c *call, _ struct{}) error {
		code, expires, err := s.registry.SignInCode(c.ctx(), c.actor.Credential)
		if err != nil {
			return err
		}
		return c.reply(http.StatusCreated, api.ConsoleLink{URL: pages.Link(code), ExpiresAt: expires})
	}), nil}}
	fail := func(c *call, r refusal) error { return pages.Fail(c.forConsole(), r.status, r.detail) }
	for _, page := range pages.Routes() {
		class := ordinary
		if page.Vital {
			class = vital
		}
		routes = append(routes, route{page.Method, page.Path, public, class, func(c *call) error {
			if page.Path == "/console/callback" {
				if err := s.limits.trySignIn(c); err != nil {
					return err
				}
			}
			if err := page.Handle(c.forConsole()); err != nil {
				return s.limits.failedSignIn(c, err)
			}
			return nil
		}, fail})
	}
	return routes
}

// forConsole returns the call as the console sees it: the same for a page and for its refusal.
func (c *call) forConsole() *console.Request {
	r, made := c.Get("console").(*console.Request)
	if !made {
		c.actor = c.who()
		r = &console.Request{Writer: c.Response(), HTTP: c.Request(), ID: c.id, Target: c.param("id"), Body: c.body, Actor: &c.actor,
			TakeTime: c.takeTime}
		c.Set("console", r)
	}
	return r
}
