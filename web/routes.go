// Package web serves the registry over HTTP: routes, authentication and limits.
package web

import (
	"crypto/rand"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/registry"
)

// Config holds the settings of the HTTP layer.
type Config struct {
	PrivateReads   bool
	RateLimit      int // requests a second from one address to one class of route; 0 turns every rate limit off
	TrustedProxies []netip.Prefix
	Version        string
	Log            *slog.Logger
}

// Server is the registry's http.Handler.
type Server struct {
	registry *registry.Registry
	config   Config
	echo     *echo.Echo
	metrics  *metrics
	limits   *limits

	idPrefix string
	requests atomic.Uint64
	draining chan struct{}
	drain    sync.Once
}

// access says who may call a route.
type access int

const (
	public access = iota
	open          // public, unless reads are private
	anyRole
	reader
	enroller
	manager // the core keeps a manager to its own agents
	admin
	agentOrManager
	agentAlone
)

const anyMethod = "*"

type route struct {
	method, path string
	access       access
	class        class
	handle       func(*call) error
	// fail writes a refusal in the format of the route's spec. The default is an RFC 9457 problem.
	fail func(*call, refusal) error
}

func (s *Server) routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	others := slices.Concat(s.metadataRoutes(), s.tokenStatusRoutes(), s.peacRoutes(), s.delegationRoutes(),
		s.aapRoutes(), s.trustRuleRoutes(), s.loginRoutes(), s.caRoutes(), s.consoleRoutes())
	return slices.Concat(others, []route{
		{get, "/health", public, vital, s.health, nil},
		{get, "/ready", public, vital, s.ready, nil},
		{get, "/metrics", open, polling, s.metrics.serve, nil},
		{get, "/v1/stats", reader, ordinary, s.stats, nil},
		{get, "/openapi.json", public, ordinary, s.openAPI(), nil},

		{get, "/.well-known/jwks.json", public, vital, s.jwks(), nil},
		{get, "/v1/jwks", public, vital, s.jwks(), nil},
		{get, "/v1/revocations", open, polling, s.revocations, nil},
		{get, "/v1/revocations/stream", open, polling, s.stream, nil},
		{post, "/v1/revoke", manager, vital, withBody(s.revoke), nil},
		{post, "/v1/suspend", manager, vital, withBody(s.suspendMany), nil},

		{post, "/v1/agents", enroller, ordinary, admitAgent(s.registry.Register), nil},
		{get, "/v1/agents", reader, ordinary, s.listAgents, nil},
		{get, "/v1/agents/:id", open, ordinary, s.agent, nil},
		{get, "/v1/agents/:id/aid", open, ordinary, s.aid, nil},
		{get, "/v1/agents/:id/keys", open, ordinary, s.agentKeys, nil},
		{http.MethodPatch, "/v1/agents/:id", manager, vital, postByID(s.registry.Correct), nil},
		{post, "/v1/agents/:id/renew", agentOrManager, ordinary, withBody(s.renew), nil},
		{post, "/v1/agents/:id/rotate-key", agentOrManager, ordinary, postByID(s.registry.RotateAgentKey), nil},
		{post, "/v1/agents/:id/retire", agentAlone, ordinary, withBody(s.retire), nil},
		{post, "/v1/agents/:id/suspend", manager, vital, withReason(s.registry.Suspend), nil},
		{post, "/v1/agents/:id/reinstate", manager, vital, withReason(s.registry.Reinstate), nil},

		{get, "/v1/keys", reader, ordinary, s.listKeys, nil},
		{post, "/v1/keys", admin, vital, postFor(http.StatusCreated, s.registry.PrepareKey), nil},
		{post, "/v1/keys/rotate", admin, vital, postFor(http.StatusOK, s.registry.RotateKey), nil},
		{post, "/v1/keys/revoke", admin, vital, postFor(http.StatusOK, s.registry.RevokeKey), nil},
		{post, "/v1/keys/:id/retire", admin, vital, postByID(s.registry.RetireKey), nil},

		{get, "/v1/credentials", admin, vital, getPage(s.registry.Credentials), nil},
		{post, "/v1/credentials", admin, vital, postFor(http.StatusCreated, s.registry.CreateCredential), nil},
		{http.MethodDelete, "/v1/credentials/:id", admin, vital, deleteByID(s.registry.RevokeCredential), nil},

		{post, registry.TokenRoute, public, ordinary, s.token, failOAuth},
		{post, "/v1/verify", open, gateway, withBody(s.verify), nil},
		{anyMethod, "/v1/authz", open, gateway, s.authz, nil},

		{get, "/v1/audit", admin, ordinary, s.audit, nil},
		{get, "/v1/log/key", public, vital, s.logKey, nil},
		{get, "/v1/log/keys", public, vital, s.logKeys, nil},
		{get, "/v1/log/checkpoint", open, ordinary, s.checkpoint, nil},
		{get, "/v1/log/tile/*", open, ordinary, s.tile(false), nil},
		{get, "/v1/log/tile/entries/*", reader, ordinary, s.tile(true), nil},
		{get, "/v1/agents/:id/proof", open, ordinary, s.proof, nil},
	})
}

// New returns the handler of every route.
func New(r *registry.Registry, config Config) *Server {
	s := &Server{registry: r, config: config, echo: echo.New(), metrics: newMetrics(r, config.Version),
		limits: newLimits(config.RateLimit), idPrefix: strings.ToLower(rand.Text()[:8]) + "-", draining: make(chan struct{})}
	for _, route := range s.routes() {
		switch handler := s.wrap(route); route.method {
		case anyMethod:
			s.echo.Any(route.path, handler)
			s.echo.RouteNotFound(route.path, handler) // the methods that echo does not know
		case http.MethodGet:
			s.echo.Match([]string{http.MethodGet, http.MethodHead}, route.path, handler)
		default:
			s.echo.Add(route.method, route.path, handler)
		}
	}
	s.echo.OPTIONS("/.well-known/jwks.json", preflight)
	s.echo.OPTIONS("/v1/jwks", preflight)
	s.echo.HTTPErrorHandler = s.unrouted()
	return s
}

func (s *Server) ServeHTTP(w http.ResponseWriter, req *http.Request) { s.echo.ServeHTTP(w, req) }

// Drain ends the revocation streams, which would otherwise keep a shutdown waiting.
func (s *Server) Drain() { s.drain.Do(func() { close(s.draining) }) }
