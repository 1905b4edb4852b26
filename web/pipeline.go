package web

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/protocol/api"
)

// Header values that many responses share, so that none allocates them.
var (
	noSniff   = []string{"nosniff"}
	noStore   = []string{"no-store"}
	isJSON    = []string{"application/json"}
	isProblem = []string{"application/problem+json"}
)

// secretInPath matches a credential or a JWT.
var secretInPath = regexp.MustCompile(`agr_[A-Z2-7]{8,}|eyJ[\w.-]{16,}`)

// wrap puts a route behind the steps that every request takes.
func (s *Server) wrap(route route) echo.HandlerFunc {
	observe := s.metrics.observer(route)
	if route.fail == nil {
		route.fail = failProblem
	}
	return func(ctx echo.Context) error {
		start := time.Now()
		c := &call{Context: ctx, server: s, id: s.idPrefix + strconv.FormatUint(s.requests.Add(1), 36)}
		header := c.header()
		header["X-Request-Id"], header["X-Content-Type-Options"], header["Cache-Control"] = []string{c.id}, noSniff, noStore
		var refused refusal
		if err := s.run(c, &route); err != nil && !c.Response().Committed {
			refused = explain(err)
			refused.setHeaders(header)
			_ = route.fail(c, refused) // fails only if the client has left
		}
		took := time.Since(start)
		observe(c.Response().Status, took)
		s.logRequest(c, &route, refused, took)
		return nil
	}
}

func (s *Server) run(c *call, route *route) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	if !isText(c.Request().URL.Path) {
		return invalid("the path must be UTF-8 text without NUL characters")
	}
	if err := s.authorize(c, route); err != nil {
		return err
	}
	class := route.class
	if route.access == manager && c.actor.Credential.Role == api.RoleManager { // only an admin's remedies go unlimited
		class = ordinary
	}
	if err := s.limits.admit(c, class); err != nil {
		return err
	}
	if route.method == http.MethodPost || route.method == http.MethodPatch {
		if err := c.readBody(); err != nil {
			return err
		}
	}
	// The slot is taken after the body has come, so that slow senders hold none.
	if working := s.limits.working[class]; working != nil {
		if !working.Enter() {
			return errOverloaded
		}
		// Likewise it is given back as the answer starts, so that slow readers hold none.
		leave := sync.OnceFunc(working.Leave)
		c.Response().Before(leave)
		defer leave()
	}
	return route.handle(c)
}

func (s *Server) logRequest(c *call, route *route, refused refusal, took time.Duration) {
	status, level := c.Response().Status, slog.LevelInfo
	switch {
	case status == http.StatusInternalServerError:
		level = slog.LevelError
	// Polls and gateways' checks would drown the rest, and a flood must not fill the disk. Metrics count them.
	case status == http.StatusTooManyRequests, refused.code == errOverloaded.code,
		status < 400 && (route.class == gateway || (route.method == http.MethodGet && c.actor.Credential == nil)):
		level = slog.LevelDebug
	}
	req := c.Request()
	if !s.config.Log.Enabled(req.Context(), level) {
		return
	}
	// The query is left out: a careless client may put a secret there, or in the place of an id.
	path := secretInPath.ReplaceAllLiteralString(req.URL.Path[:min(len(req.URL.Path), 512)], "REDACTED")
	attrs := []slog.Attr{slog.String("id", c.id), slog.String("method", req.Method), slog.String("path", path),
		slog.Int("status", status), slog.Float64("ms", float64(took.Microseconds())/1000), slog.String("address", c.address().String())}
	if c.actor.Credential != nil {
		attrs = append(attrs, slog.String("credential_id", c.actor.Credential.ID))
	}
	if refused.code != "" {
		attrs = append(attrs, slog.String("code", refused.code))
	}
	if refused.cause != nil {
		attrs = append(attrs, slog.String("error", refused.cause.Error()))
	}
	s.config.Log.LogAttrs(req.Context(), level, "request", attrs...)
}

// unrouted answers the requests that the router refuses, through the same steps as any other.
func (s *Server) unrouted() echo.HTTPErrorHandler {
	refuse := func(r refusal) echo.HandlerFunc {
		return s.wrap(route{method: anyMethod, path: "unknown", class: ordinary, handle: func(*call) error { return r }})
	}
	notFound := refuse(refusal{status: http.StatusNotFound, code: "route_not_found", detail: "there is no such route: /openapi.json lists them"})
	notAllowed := refuse(refusal{status: http.StatusMethodNotAllowed, code: "method_not_allowed", detail: "the route does not take this method: the Allow header lists those that it does"})
	return func(err error, c echo.Context) {
		if errors.Is(err, echo.ErrMethodNotAllowed) {
			_ = notAllowed(c)
		} else if !c.Response().Committed {
			_ = notFound(c)
		}
	}
}
