package guard

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/sidecar/guard/policy"
)

// maxHeaders is far below the thousand after which Node drops the rest in silence, X-Agent-Constraints among them.
const maxHeaders = 200

// demands are what a gateway asks of one request, on top of the guard's settings.
type demands struct {
	scopes []string
	checks []verifier.Check // which only a token can meet
	// plainStatus asks for no refusal but 401 and 403. nginx takes any other for a failure of the guard.
	plainStatus bool
}

// A decision is the guard's work on one request.
type decision struct {
	*Guard
	request *http.Request // a nil Body is one that the gateway has not shown
	demands demands

	caller   api.Verdict    // as far as it is known
	identity *peac.Identity // of a signed request
	tools    []string
	rule     int  // the line of the rule that refused it
	buffered bool // the body is in memory
	metered  *meteredBody
}

// decide calls pass if the request may go on, and else returns the refusal. The request that pass gets has true
// X-Agent-* headers, and a context that ends when its agent is revoked.
//
// The caller is identified first, so that a stranger learns nothing of the policy.
func (d *decision) decide(pass func(*http.Request)) (refusal *Answer) {
	var (
		refused    recorder
		identified bool
	)
	defer d.releaseBody()
	next := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		identified = true
		d.identify(r)
		if refusal = d.authorize(r); refusal == nil {
			d.record(allowed, 0)
			pass(r)
		}
	})
	switch {
	case d.request.Method == http.MethodConnect:
		refusal = refuse(http.StatusMethodNotAllowed, "method_not_allowed", "the service is no proxy: send it ordinary requests")
	case countLines(d.request.Header) > maxHeaders:
		refusal = refuse(http.StatusRequestHeaderFieldsTooLarge, "too_many_headers", fmt.Sprintf("send at most %d headers", maxHeaders))
	case !d.bySignature():
		// The verifier is told the scopes that are known by now, so that their lack does not spend the token.
		d.verifier.Require(append(d.demands.checks, verifier.WithScopes(d.scopes()...))...)(next).ServeHTTP(&refused, d.request)
	case d.request.Body == nil:
		refusal = refusalOf(unseenBody)
	default:
		d.buffered = true
		signed := *d.request // net/http still needs its own Body
		signed.Body = d.meter(d.request, signers)
		d.publisher.Middleware(next).ServeHTTP(&refused, &signed)
	}
	if d.metered != nil && d.metered.overdrawn {
		refusal = noRoom()
	}
	if !identified && refusal == nil {
		refusal = refused.answer()
		d.nameRefusedCaller(refusal.code)
	}
	if refusal != nil {
		if d.demands.plainStatus && refusal.Status != http.StatusUnauthorized && refusal.Status < http.StatusInternalServerError {
			refusal.Status = http.StatusForbidden
		}
		d.completeChallenge(refusal)
		d.record(refusal.code, refusal.Status)
	}
	return refusal
}

func countLines(header http.Header) (n int) {
	for _, lines := range header {
		n += len(lines)
	}
	return n
}

func (d *decision) scopes() []string { return slices.Concat(d.config.Scopes, d.demands.scopes) }

// bySignature lets a token come first, so that a signature never rids a request of its delegation's constraints.
func (d *decision) bySignature() bool {
	if d.publisher == nil || len(d.demands.checks) > 0 || !peac.Signed(d.request.Header) {
		return false
	}
	return !slices.ContainsFunc(d.request.Header["Authorization"], func(value string) bool {
		scheme, _, _ := strings.Cut(value, " ")
		return strings.EqualFold(scheme, "Bearer") || strings.EqualFold(scheme, "DPoP")
	})
}

func (d *decision) identify(r *http.Request) {
	if token, ok := verifier.FromContext(r.Context()); ok {
		d.caller = api.VerdictOn(token)
		return
	}
	d.identity, _ = verifier.IdentityFromContext(r.Context())
	d.caller = api.Verdict{Valid: true, AgentID: d.identity.AgentID, Workload: r.Header.Get("X-Agent-Workload"), SPIFFEID: d.identity.SPIFFEID,
		Scope: strings.Join(d.identity.Capabilities, " "), Chain: []string{d.identity.AgentID}}
	for name, value := range d.caller.Headers() {
		if value != "" {
			r.Header.Set(name, value)
		}
	}
}

func (d *decision) authorize(r *http.Request) *Answer {
	var rules []*policy.Rule
	if file := d.config.Policy; file != nil {
		var refusal *policy.Refusal
		d.tools, rules, refusal = file.Policy().Judge(r, func() ([]byte, *policy.Refusal) { return d.readBody(r) })
		if refusal != nil {
			return refusalOf(refusal)
		}
	}
	needed := d.scopes()
	for _, rule := range rules {
		if !rule.Admits(d.caller.Workload) {
			d.rule = rule.Line
			return refuse(http.StatusForbidden, "workload_not_allowed", "the service's policy keeps this request for other workloads")
		}
		needed = append(needed, rule.Scopes...)
	}
	granted := strings.Fields(d.caller.Scope)
	for _, scope := range needed {
		if aip.Covers(granted, scope) {
			continue
		}
		if i := slices.IndexFunc(rules, func(rule *policy.Rule) bool { return slices.Contains(rule.Scopes, scope) }); i >= 0 {
			d.rule = rules[i].Line
		}
		return d.lacksScope(scope, needed)
	}
	return nil
}

var unseenBody = &policy.Refusal{Status: http.StatusForbidden, Code: "body_unseen",
	Detail: "the gateway has not shown the whole body, by which this request is judged: use the guard as a proxy, or with_request_body"}

// readBody leaves in r the very bytes that it returns.
func (d *decision) readBody(r *http.Request) ([]byte, *policy.Refusal) {
	if r.Body == nil {
		return nil, unseenBody
	}
	caller := cmp.Or(d.caller.Workload, d.caller.AgentID) // whoever can join once can join many times
	body, err := io.ReadAll(io.LimitReader(d.meter(r, caller), d.config.MaxBody+1))
	switch {
	case err != nil:
		return nil, &policy.Refusal{Status: http.StatusBadRequest, Code: "invalid_request", Detail: "the body did not arrive whole: send it again"}
	case int64(len(body)) > d.config.MaxBody:
		return nil, &policy.Refusal{Status: http.StatusRequestEntityTooLarge, Code: "body_too_large",
			Detail: fmt.Sprintf("a body that may call a tool can have %d bytes at most: send less", d.config.MaxBody)}
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	r.ContentLength = int64(len(body))
	r.TransferEncoding = nil
	d.buffered = true
	return body, nil
}
