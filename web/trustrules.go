package web

import (
	"net/http"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

func (s *Server) trustRuleRoutes() []route {
	const get, post = http.MethodGet, http.MethodPost
	return []route{
		{post, "/v1/trust-rules", admin, vital, postOnce(s.registry.AddTrustRule), nil},
		{get, "/v1/trust-rules", admin, vital, getPage(s.registry.TrustRules), nil},
		{get, "/v1/trust-rules/:id", admin, vital, getByID(s.registry.TrustRule), nil},
		{http.MethodDelete, "/v1/trust-rules/:id", admin, vital, deleteByID(s.registry.DeleteTrustRule), nil},
		{post, "/v1/trust-rules/:id/test", admin, ordinary, withBody(s.testTrustRule), nil},
		{post, registry.JoinRoute, public, ordinary, admitAgent(s.registry.Join), nil},
		{post, "/v1/workloads/:id/allow", admin, vital, withReason(s.registry.AllowWorkload), nil},
	}
}

func (s *Server) testTrustRule(c *call, req api.TrustTest) error {
	return c.answer(s.registry.TestTrustRule(c.ctx(), c.param("id"), req))
}
