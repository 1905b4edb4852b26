package web

import (
	"net/http"

	"github.com/agentroot/agentroot/registry"
)

var (
	isPEM = []string{"application/x-pem-file"}
	isCRL = []string{"application/pkix-crl"}
)

// caRoutes are public even where reads are private, since a TLS stack sends no credential. They name no agent.
func (s *Server) caRoutes() []route {
	const get, post = http.MethodGet, http.MethodPost
	return []route{
		{post, "/v1/ca", admin, vital, postOnce(s.registry.InitCA), nil},
		{post, "/v1/agents/:id/certificate", agentAlone, ordinary, postByID(s.registry.IssueCertificate), nil},
		{get, "/v1/ca.pem", public, vital, fromCA(isPEM, func(*call) (*registry.Document, error) { return s.registry.CACertificates() }), nil},
		{get, "/v1/spiffe/bundle", public, vital, fromCA(isJSON, func(*call) (*registry.Document, error) { return s.registry.SPIFFEBundle() }), nil},
		{get, "/v1/crl.pem", public, polling, fromCA(isPEM, func(c *call) (*registry.Document, error) { return s.registry.CRLs(c.ctx()) }), nil},
		{get, "/v1/crl/:id", public, polling, fromCA(isCRL, func(c *call) (*registry.Document, error) { return s.registry.CRL(c.ctx(), c.param("id")) }), nil},
	}
}

// fromCA serves a document that no cache may hold unasked: its age would add to that of the peer's own copy.
func fromCA(contentType []string, get func(*call) (*registry.Document, error)) func(*call) error {
	return func(c *call) error {
		document, err := get(c)
		if err != nil {
			return err
		}
		return c.sendPublic(contentType, document.Body, document.ETag, revalidate)
	}
}
