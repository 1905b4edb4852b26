package web

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func (s *Server) health(c *call) error {
	health := s.registry.Health()
	if health.Status == api.Unhealthy {
		return c.reply(http.StatusServiceUnavailable, health)
	}
	return c.reply(http.StatusOK, health)
}

// ready is for load balancers: a replica without its database is unhealthy, and proxies still need its JWKS and list.
func (s *Server) ready(c *call) error {
	_, _, err := s.registry.ListTag(c.ctx())
	return c.answer(s.registry.Health(), err)
}

func (s *Server) stats(c *call) error {
	stats, err := s.registry.Stats(c.ctx())
	stats.Version = s.config.Version
	return c.answer(stats, err)
}

// listKeys gives every key on one page, unless a limit is asked for.
func (s *Server) listKeys(c *call) error {
	q := c.query()
	paged := q.values.Has("limit")
	page := q.page()
	purpose := aip.Purpose(q.text("purpose"))
	if err := q.done(); err != nil {
		return err
	}
	keys, err := s.keysOf(c.ctx(), purpose)
	if err != nil {
		return err
	}
	start := 1 + slices.IndexFunc(keys, func(key api.Key) bool { return key.Kid == page.Cursor })
	if start == 0 && page.Cursor != "" {
		return invalid("cursor is not one that this list gave: pass next_cursor as it came, or none")
	}
	list := api.KeyList{Keys: keys[start:]}
	if paged && len(list.Keys) > page.Limit {
		list = api.KeyList{Keys: list.Keys[:page.Limit], NextCursor: list.Keys[page.Limit-1].Kid}
	}
	return c.reply(http.StatusOK, list)
}

// keysOf leaves the log's keys out unless they are asked for: a script that acts on every listed key must not meet them.
func (s *Server) keysOf(ctx context.Context, purpose aip.Purpose) ([]api.Key, error) {
	switch purpose {
	case aip.PurposeLog:
		return s.registry.LogKeys(ctx)
	case "", aip.PurposeRoot, aip.PurposeToken, aip.PurposeX509:
		keys, err := s.registry.Keys(ctx)
		return slices.DeleteFunc(keys, func(key api.Key) bool { return purpose != "" && key.Purpose != purpose }), err
	}
	return nil, invalid("purpose must be root, token or log, or x509")
}

func (s *Server) audit(c *call) error {
	q := c.query()
	page, order := q.page(), q.text("order")
	filter := api.EventFilter{Agent: q.text("agent"), Actor: q.text("actor"), Person: q.text("person"), Type: q.text("type"),
		Since: q.time("since"), Until: q.time("until"), Oldest: order == "asc", Except: q.text("except"), From: q.number("from")}
	if order != "" && order != "asc" && order != "desc" {
		q.fail("order must be asc or desc")
	}
	if err := q.done(); err != nil {
		return err
	}
	return c.answer(s.registry.Events(c.ctx(), filter, page))
}

func (s *Server) revoke(c *call, req api.Revoke) error {
	if req.Type == api.RevokeAgents || req.Type == api.RevokeWorkload {
		c.takeTime()
	}
	return c.answer(s.registry.Revoke(c.ctx(), c.who(), req))
}

// takeTime is for a change in bulk. That takes as long as there are agents, which may be longer than the server allows for an answer.
func (c *call) takeTime() {
	_ = http.NewResponseController(c.Response().Writer).SetWriteDeadline(time.Time{})
}
