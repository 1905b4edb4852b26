package web

import (
	"errors"
	"net/http"
	"strings"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

func (s *Server) delegationRoutes() []route {
	return []route{
		{http.MethodPost, "/v1/users", admin, ordinary, postOnce(s.registry.Enrol), nil},
		{http.MethodGet, "/v1/users", admin, ordinary, getPage(s.registry.Users), nil},
		{http.MethodPost, "/v1/delegations/verify", open, gateway, withBody(s.verifyDelegation), failAAIP},
		{http.MethodPost, registry.RevokeOwnRoute, public, ordinary, s.revokeOwn, failAAIP},
	}
}

func (s *Server) verifyDelegation(c *call, req api.VerifyDelegation) error {
	return c.answerAAIP(s.registry.VerifyDelegation(c.ctx(), req))
}

func (s *Server) revokeOwn(c *call) error {
	scheme, assertion := c.authorization()
	if scheme != "bearer" || !strings.Contains(assertion, ".") {
		return s.limits.failedSignIn(c, refusal{status: http.StatusUnauthorized, code: "invalid_assertion",
			detail: "send Authorization: Bearer with an assertion signed by the user's key; an admin uses /v1/revoke"})
	}
	var req api.RevokeOwn
	if err := c.decode(&req); err != nil {
		return err
	}
	revoked, err := s.registry.RevokeOwn(c.ctx(), c.who(), assertion, req)
	if err != nil {
		err = s.limits.failedSignIn(c, err)
	}
	return c.answerAAIP(revoked, err)
}

// answerAAIP is answer that keeps the details of a delegation's refusal.
func (c *call) answerAAIP(v any, err error) error {
	if refused, ok := errors.AsType[*aaip.Error](err); ok {
		return c.reply(refused.Code.Status(), aaip.ErrorBody{Error: refused})
	}
	return c.answer(v, err)
}

// failAAIP writes the registry's own refusals in AAIP's form, and with AAIP's code where one fits.
func failAAIP(c *call, r refusal) error {
	code := aaip.Code(strings.ToUpper(r.code))
	switch r.code {
	case "invalid_request":
		code = aaip.InvalidFieldFormat
	case "invalid_assertion", "assertion_replayed":
		code = aaip.IdentityVerificationFailed
	}
	if r.status == http.StatusUnauthorized {
		c.header().Set("WWW-Authenticate", "Bearer")
	}
	return c.reply(r.status, aaip.ErrorBody{Error: &aaip.Error{Code: code, Message: strings.ToValidUTF8(r.detail, "\uFFFD")}})
}
