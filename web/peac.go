package web

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
)

func (s *Server) peacRoutes() []route {
	const get = http.MethodGet
	return []route{
		{http.MethodPost, "/v1/peac/verify", open, gateway, withBody(s.verifyPEAC), failPEAC},
		{get, "/v1/agent-keys/:id", open, ordinary, getByID(s.registry.KeyOwner), nil},
		{get, "/v1/agents/:id/jwks.json", public, ordinary, s.keyDirectory, nil},
		{get, "/v1/agents/:id/did.json", public, ordinary, s.agentDID, nil},
		{get, "/.well-known/did.json", public, polling, s.registryDID, nil},
	}
}

func (s *Server) verifyPEAC(c *call, body api.PEACVerify) error {
	request, err := peacRequest(body)
	if err != nil {
		return err
	}
	identity, err := s.registry.VerifyPEAC(c.ctx(), request)
	if e, ok := errors.AsType[*peac.Error](err); ok {
		return refusal{status: e.Problem("").Status, code: string(e.Code), detail: e.Detail, cause: e}
	}
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, peac.Answer{Identity: *identity, ForReceipt: identity.Verified})
}

// failPEAC leaves as they are the refusals that are about the caller and not the agent, such as a missing credential.
func failPEAC(c *call, r refusal) error {
	e, ok := errors.AsType[*peac.Error](r.cause)
	switch {
	case ok:
	case r.status == http.StatusBadRequest:
		e = &peac.Error{Code: peac.InvalidFormat, Detail: r.detail}
	case r.status == http.StatusServiceUnavailable:
		e = &peac.Error{Code: peac.DirectoryUnavailable, Detail: r.detail}
	default:
		return failProblem(c, r)
	}
	if r.status == http.StatusUnauthorized {
		c.header().Set("WWW-Authenticate", "PEAC")
	}
	return c.replyAs(r.status, isProblem, e.Problem(c.Path()))
}

// linkKeys points to an agent's key directory.
func (s *Server) linkKeys(c *call, agentID string) {
	c.header()["Link"] = []string{"<" + peac.DirectoryURL(s.registry.Config().PublicURL, agentID) + `>; rel="jwks"`}
}

func (s *Server) keyDirectory(c *call) error {
	directory, err := s.registry.KeyDirectory(c.ctx(), c.param("id"))
	if err != nil {
		return err
	}
	return c.publish(directory.Keys, directory.MaxAge)
}

func (s *Server) agentDID(c *call) error {
	directory, err := s.registry.KeyDirectory(c.ctx(), c.param("id"))
	if err != nil {
		return err
	}
	s.linkKeys(c, directory.AgentID)
	return c.publish(peac.NewDIDDocument(s.registry.Config().PublicURL+"/v1/agents/"+directory.AgentID, directory.Keys), directory.MaxAge)
}

// registryDID names the root keys alone: a DID could not keep a token key from vouching for an AID.
func (s *Server) registryDID(c *call) error {
	document, err := s.registry.JWKS(aip.PurposeRoot)
	if err != nil {
		return err
	}
	var keys aip.JWKS
	if err := strictjson.Unmarshal(document.Body, &keys); err != nil {
		return err
	}
	config := s.registry.Config()
	return c.publish(peac.NewDIDDocument(peac.Origin(config.PublicURL), keys), min(time.Minute, config.JWKSMaxAge))
}

// publish sends a document that anyone may read and cache.
func (c *call) publish(document any, maxAge time.Duration) error {
	body, err := strictjson.Marshal(document)
	if err != nil {
		return err
	}
	etag := `"` + jose.Digest(body) + `"`
	return c.sendPublic(isJSON, append(body, '\n'), etag, []string{"public, max-age=" + strconv.Itoa(int(maxAge.Seconds()))})
}
