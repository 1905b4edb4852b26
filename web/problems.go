package web

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// A refusal is an error on its way to the client, in whichever format the route uses.
type refusal struct {
	status       int
	code, detail string
	retryAt      time.Time
	cause        error // for the log alone
}

func (r refusal) Error() string { return r.detail }

var errOverloaded = refusal{status: http.StatusServiceUnavailable, code: "overloaded", detail: "the registry is too busy for this request: try again shortly"}

func invalid(format string, args ...any) error {
	return refusal{status: http.StatusBadRequest, code: "invalid_request", detail: fmt.Sprintf(format, args...)}
}

var statusOfKind = map[registry.Kind]int{
	registry.Internal:        http.StatusInternalServerError,
	registry.Invalid:         http.StatusBadRequest,
	registry.Unauthenticated: http.StatusUnauthorized,
	registry.Forbidden:       http.StatusForbidden,
	registry.NotFound:        http.StatusNotFound,
	registry.Conflict:        http.StatusConflict,
	registry.Gone:            http.StatusGone,
	registry.Unavailable:     http.StatusServiceUnavailable,
}

// explain is the one place where errors get their HTTP status.
func explain(err error) refusal {
	if r, ok := errors.AsType[refusal](err); ok {
		return r
	}
	e := registry.Explain(err)
	return refusal{statusOfKind[e.Kind], e.Code, e.Detail, e.RetryAt, e.Cause}
}

func (r refusal) setHeaders(header http.Header) {
	header["Cache-Control"] = noStore
	if r.status == http.StatusTooManyRequests || r.status == http.StatusServiceUnavailable {
		header.Set("Retry-After", strconv.Itoa(int(max(1, math.Ceil(time.Until(r.retryAt).Seconds())))))
	}
}

func failProblem(c *call, r refusal) error {
	if r.status == http.StatusUnauthorized && c.header().Get("WWW-Authenticate") == "" {
		c.header().Set("WWW-Authenticate", "Bearer")
	}
	return c.replyAs(r.status, isProblem, api.Problem{Type: "about:blank", Title: http.StatusText(r.status), Status: r.status,
		Code: r.code, Detail: strings.ToValidUTF8(r.detail, "\uFFFD"), RetryAt: r.retryAt.UTC(), RequestID: c.id})
}
