package web

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func (s *Server) verify(c *call, req api.VerifyAction) error {
	return c.answer(s.registry.VerifyAction(c.ctx(), req))
}

// authz answers a gateway's subrequest. Its options come from the URL alone, which the gateway's operator wrote.
func (s *Server) authz(c *call) error {
	q := c.query()
	for _, check := range []string{"scope", "policy_hash", "require_user", "require_dpop", "max_depth"} { // as a gateway's unset variable gives
		if q.values.Has(check) && strings.TrimSpace(q.values.Get(check)) == "" {
			q.fail("%s is empty, which would check nothing: give it a value, or leave it out", check)
		}
	}
	req := api.Verify{Audience: q.text("audience"), Scope: q.text("scope"), PolicyHash: q.text("policy_hash"), Reuse: q.flag("reuse"),
		RequireUser: q.flag("require_user"), RequireDPoP: q.flag("require_dpop")}
	if depth := q.text("max_depth"); depth != "" {
		if req.MaxDepth, _ = strconv.Atoi(depth); req.MaxDepth < 1 {
			q.fail("max_depth must be a number of agents, from 1 up")
		}
	}
	if req.Audience == "" {
		q.fail("audience is required: give the URL of the service behind the gateway")
	}
	if err := q.done(); err != nil {
		return err
	}
	scheme, token := c.authorization()
	if (scheme != "bearer" && scheme != "dpop") || token == "" || len(c.Request().Header["Authorization"]) > 1 {
		return refusal{status: http.StatusUnauthorized, code: "token_required", detail: "send one agent token, as Authorization: Bearer or DPoP"}
	}
	req.Token = token
	if scheme == "dpop" { // RFC 9449, section 7.2: a bound token never passes as Bearer
		req.DPoP.Proof = c.dpopProof()
	}
	if h := c.Request().Header; c.viaTrustedProxy() {
		req.DPoP.Method = h.Get("X-Forwarded-Method")
		req.DPoP.URL = h.Get("X-Forwarded-Proto") + "://" + h.Get("X-Forwarded-Host") + h.Get("X-Forwarded-Uri")
	}
	verdict, err := s.registry.Verify(c.ctx(), req)
	if err != nil {
		return err
	}
	if !verdict.Valid {
		return c.challenge(scheme, req.Scope, verdict)
	}
	verdict.SetHeaders(c.header(), true)
	return c.reply(http.StatusOK, &verdict)
}

// challenge words a refusal as the Go middleware does, in one header, since nginx hands on no second.
func (c *call) challenge(scheme, scope string, verdict api.Verdict) error {
	r := refusal{status: http.StatusUnauthorized, code: string(verdict.Error), detail: verdict.Detail}
	params := `error="invalid_token"`
	switch {
	case verdict.Error == aip.InsufficientScope:
		r.status, params = http.StatusForbidden, `error="insufficient_scope", scope="`+oauthText(scope)+`"`
	case scheme == "dpop" && (verdict.Error == aip.BindingMismatch || verdict.Error == aip.ReplayDetected):
		params = `error="invalid_dpop_proof"`
	}
	name := map[string]string{"bearer": "Bearer", "dpop": "DPoP"}[scheme]
	if verdict.Error == aip.DPoPRequired {
		name = "DPoP"
	}
	c.header().Set("WWW-Authenticate", fmt.Sprintf("%s %s, error_description=%q", name, params, r.code))
	return r
}
