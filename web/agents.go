package web

import (
	"context"
	"math"
	"net/http"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// admitAgent answers 201 for a new agent, and 200 for one that was there.
func admitAgent[In any](admit func(context.Context, registry.Actor, In) (api.Agent, bool, error)) func(*call) error {
	return withBody(func(c *call, req In) error {
		record, created, err := admit(c.ctx(), c.who(), req)
		if err != nil {
			return err
		}
		c.server.linkKeys(c, record.AgentID)
		if !created {
			return c.reply(http.StatusOK, &record)
		}
		c.header()["Location"] = []string{c.server.registry.Config().PublicURL + "/v1/agents/" + record.AgentID}
		return c.reply(http.StatusCreated, &record)
	})
}

func (s *Server) listAgents(c *call) error {
	q := c.query()
	page, filter := q.page(), api.AgentFilter{Status: api.AgentStatus(q.text("status")), Prefix: q.text("prefix"), Operator: q.text("operator"),
		RegisteredBy: q.text("registered_by"), SigningKey: q.text("signing_key"), ExpiresBefore: q.time("expires_before"),
		Unvouched: q.flag("unvouched"), Workload: q.text("workload"), Rule: q.text("rule"), Search: q.text("search"), Capability: q.text("capability")}
	counted := q.flag("count")
	if err := q.done(); err != nil {
		return err
	}
	list, err := s.registry.Agents(c.ctx(), filter, page)
	if err == nil && counted {
		list.Count = new(int64)
		*list.Count, err = s.registry.CountAgents(c.ctx(), filter, math.MaxInt64)
	}
	return c.answer(list, err)
}

func (s *Server) suspendMany(c *call, req api.Suspension) error {
	c.takeTime()
	return c.answer(s.registry.SuspendMany(c.ctx(), c.who(), req))
}

func (s *Server) agent(c *call) error {
	record, err := s.registry.Agent(c.ctx(), c.param("id"))
	if err == nil {
		s.linkKeys(c, record.AgentID)
	}
	return c.answer(record, err)
}

func (s *Server) agentKeys(c *call) error {
	return getPage(func(ctx context.Context, page api.Page) (api.AgentKeyList, error) {
		return s.registry.AgentKeys(ctx, c.param("id"), page)
	})(c)
}

func (s *Server) aid(c *call) error {
	document, err := s.registry.AID(c.ctx(), c.param("id"))
	if err != nil {
		return err
	}
	s.linkKeys(c, c.param("id"))
	return c.send(http.StatusOK, isJSON, document)
}

func (s *Server) renew(c *call, _ struct{}) error {
	return c.answer(s.registry.Renew(c.ctx(), c.who(), c.param("id")))
}

func (s *Server) retire(c *call, _ struct{}) error {
	return c.answer(s.registry.Retire(c.ctx(), c.who(), c.param("id")))
}
