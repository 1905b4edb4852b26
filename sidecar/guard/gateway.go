package guard

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/verifier"
)

// A Pass says whose request may go on.
type Pass struct {
	api.Verdict
	// Signer is set for a signed request.
	Signer *peac.Identity
}

// Check decides on a request that a gateway holds. It returns either a Pass, or the Answer that the client is to get.
// r has a nil Body if it may have one that the gateway has not shown.
func (g *Guard) Check(r *http.Request) (*Pass, *Answer) {
	if g.metadata.asked(r) {
		return nil, g.metadata.answer
	}
	return g.check(r, demands{})
}

func (g *Guard) check(r *http.Request, further demands) (*Pass, *Answer) {
	d := &decision{Guard: g, request: r, demands: further}
	if refusal := d.decide(func(*http.Request) {}); refusal != nil {
		return nil, refusal
	}
	return &Pass{Verdict: d.caller, Signer: d.identity}, nil
}

// Gateway returns a handler that answers a subrequest, at any path, as the registry's /v1/authz does.
// It serves no metadata, since a gateway would take that 200 for a pass.
func (g *Guard) Gateway() http.Handler {
	complain := &rate.Sometimes{Interval: 10 * time.Second}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		further, err := g.readOptions(r.URL.RawQuery)
		original, errOriginal := g.original(r)
		if err := cmp.Or(err, errOriginal); err != nil {
			// nginx shows its operator the status alone.
			complain.Do(func() { g.config.Log.Warn("a gateway's subrequest is refused", "error", err) })
			d := &decision{Guard: g, request: r}
			d.record("invalid_request", http.StatusBadRequest)
			refuse(http.StatusBadRequest, "invalid_request", err.Error()).send(w)
			return
		}
		further.plainStatus = true
		pass, answer := g.check(original, further)
		if pass != nil {
			answer = answerJSON(http.StatusOK, &pass.Verdict)
			pass.SetHeaders(w.Header(), true)
		}
		answer.send(w)
	})
}

// original rebuilds the client's request from a subrequest.
func (g *Guard) original(sub *http.Request) (*http.Request, error) {
	method, target := sub.Header.Get("X-Forwarded-Method"), sub.Header.Get("X-Forwarded-Uri")
	switch {
	case len(sub.Header["X-Forwarded-Method"]) > 1 || len(sub.Header["X-Forwarded-Uri"]) > 1:
		return nil, errors.New("the gateway must replace the client's X-Forwarded-Method and X-Forwarded-Uri, and has added to them")
	case method != "" && target != "":
	case g.config.Policy != nil:
		return nil, errors.New("the policy needs the request's method and path: have the gateway set X-Forwarded-Method and X-Forwarded-Uri")
	default:
		method, target = "", "/" // which no DPoP proof and no signature names
	}
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, errors.New("X-Forwarded-Uri must be the request's path and query, as the client sent them")
	}
	r := &http.Request{Method: method, URL: u, RequestURI: target, Header: sub.Header,
		Host: sub.Header.Get("X-Forwarded-Host"), RemoteAddr: sub.RemoteAddr}
	if !MayHaveBody(method) {
		r.Body = http.NoBody
	}
	return r.WithContext(sub.Context()), nil
}

// MayHaveBody reports whether a service would act on the body of such a request, where the gateway does not tell if there is one.
func MayHaveBody(method string) bool {
	return method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions && method != http.MethodDelete
}

// readOptions takes those of /v1/authz, so that a gateway's file works with the address alone changed. They can only add to
// the guard's settings, and one that is not understood is refused: else the gateway's operator would count on a check that is not made.
func (g *Guard) readOptions(query string) (further demands, _ error) {
	options, err := url.ParseQuery(query)
	if err != nil {
		return further, errors.New("the subrequest's query cannot be read: percent-encode its values")
	}
	for name, values := range options {
		value := values[0]
		if len(values) > 1 || strings.TrimSpace(value) == "" {
			return further, fmt.Errorf("the option %.40q is empty or repeated: give it one value, or leave it out", name)
		}
		if err := g.readOption(&further, name, value); err != nil {
			return further, err
		}
	}
	return further, nil
}

func (g *Guard) readOption(further *demands, name, value string) error {
	switch name {
	case "audience":
		if !aip.SameAudience(value, g.config.Audience.String()) {
			return fmt.Errorf("this guard is for the audience %s: give that one, or leave it out", g.config.Audience)
		}
	case "scope":
		further.scopes = strings.Fields(value)
	case "policy_hash":
		further.checks = append(further.checks, verifier.WithPolicyHash(value))
	case "max_depth":
		depth, err := strconv.Atoi(value)
		if err != nil || depth < 1 {
			return errors.New("max_depth must be a number of agents, from 1 up")
		}
		further.checks = append(further.checks, verifier.WithMaxDepth(depth))
	case "reuse", "require_user", "require_dpop":
		return g.readSwitch(further, name, value)
	default:
		return fmt.Errorf("%.40q is not an option: if it is the client's, end the subrequest's URL in a ? to drop their query", name)
	}
	return nil
}

func (g *Guard) readSwitch(further *demands, name, value string) error {
	switch on, err := strconv.ParseBool(value); {
	case err != nil:
		return fmt.Errorf("%s must be true or false", name)
	case name == "reuse" && on != g.config.Reuse:
		return errors.New("reuse differs from the guard's --reuse, which alone decides: leave it out")
	case name == "require_user" && on:
		further.checks = append(further.checks, verifier.RequireUser())
	case name == "require_dpop" && on:
		further.checks = append(further.checks, verifier.RequireDPoP())
	}
	return nil
}
