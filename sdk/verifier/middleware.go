package verifier

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/wire"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

const dpopChallenge = `DPoP algs="EdDSA Ed25519 ES256 ES384"`

type tokenKey struct{}

// FromContext returns the token that Middleware accepted for this request.
func FromContext(ctx context.Context) (*aip.Token, bool) {
	token, ok := ctx.Value(tokenKey{}).(*aip.Token)
	return token, ok
}

// Middleware passes to next only the requests with a good token, under the Bearer or the DPoP scheme.
// next finds the token with FromContext, and its agent in X-Agent-Id; the client's own X-Agent-* headers are gone.
// Of a delegation's constraints, the time window is enforced. The rest are next's to enforce, with CheckAction or
// from X-Agent-Constraints, which comes with X-Agent-User, X-Agent-User-Ref and X-Agent-Delegation.
//
// The request's context ends when a revocation reaches its token, or the verifier can no longer know; context.Cause
// gives the error. A handler that streams must stop then. The token's expiry ends nothing.
//
// A refusal is an api.Verdict with the status 401, or 403 for a missing scope, or 503 when the verifier
// cannot know. A DPoP proof must name the audience's origin and the request's path.
func (v *Verifier) Middleware(next http.Handler) http.Handler { return v.Require()(next) }

// Require returns Middleware with further checks, such as one route's scopes. Use it in place of
// Middleware: behind that, the token is already spent.
func (v *Verifier) Require(checks ...Check) func(http.Handler) http.Handler {
	scopes := v.expect(checks).Scopes
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			scheme, compact, _ := strings.Cut(r.Header.Get("Authorization"), " ")
			dpop := strings.EqualFold(scheme, "DPoP")
			if !dpop && !strings.EqualFold(scheme, "Bearer") {
				w.Header()["Www-Authenticate"] = []string{"Bearer", dpopChallenge} // RFC 6750, section 3.1: no error
				deny(w, http.StatusUnauthorized, "token_required", "send a token, as Authorization: Bearer TOKEN")
				return
			}
			if len(r.Header.Values("Authorization")) > 1 || len(r.Header.Values("DPoP")) > 1 {
				challenge(w, dpop, `error="invalid_request"`)
				deny(w, http.StatusBadRequest, "invalid_request", "send one Authorization header, and at most one DPoP header")
				return
			}
			var proof aip.DPoP
			if dpop { // RFC 9449, section 7.2: a bound token never passes as Bearer
				proof = aip.DPoP{Proof: r.Header.Get("DPoP"), Method: r.Method, URL: v.publicURL(r)}
			}
			token, err := v.VerifyToken(r.Context(), strings.TrimSpace(compact), append(slices.Clip(checks), WithDPoP(proof))...)
			if err != nil {
				v.refuse(w, err, dpop, scopes)
				return
			}
			ctx, stop := v.watch(r.Context(), stillStands(token))
			defer stop()
			next.ServeHTTP(w, withAgentHeaders(context.WithValue(ctx, tokenKey{}, token), r))
		})
	}
}

// publicURL is where r was sent. The origin is the audience's, as the client chooses Host and X-Forwarded-*.
func (v *Verifier) publicURL(r *http.Request) string {
	audience, err := url.Parse(v.expected.Audience)
	if err != nil {
		return ""
	}
	target, err := url.ParseRequestURI(r.RequestURI) // http.StripPrefix changes r.URL
	if err != nil {
		target = r.URL
	}
	return audience.Scheme + "://" + audience.Host + "/" + strings.TrimPrefix(wire.EscapedPath(target), "/")
}

// withAgentHeaders replaces the X-Agent-* headers with what ctx vouches for. A token comes first, so that
// a signature never rids a request of its delegation's constraints.
func withAgentHeaders(ctx context.Context, r *http.Request) *http.Request {
	r = r.WithContext(ctx)
	r.Header = r.Header.Clone()
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return wire.OfAgent(name) })
	// A reverse proxy drops the headers that Connection names, and an upstream would then see no constraints.
	if strings.Contains(strings.ToLower(strings.Join(r.Header["Connection"], ",")), "x-agent-") {
		r.Header.Del("Connection")
	}
	if token, ok := FromContext(ctx); ok {
		api.VerdictOn(token).SetHeaders(r.Header, false)
	} else if s, ok := ctx.Value(signerKey{}).(signer); ok {
		api.Verdict{AgentID: s.aid.AgentID, Workload: s.aid.Workload}.SetHeaders(r.Header, false)
	}
	return r
}

func (v *Verifier) refuse(w http.ResponseWriter, err error, dpop bool, scopes []string) {
	verdict, ok := errors.AsType[*aip.Error](err)
	if !ok || errors.Is(err, ErrUnavailable) {
		v.complain.Do(func() { v.log.Warn("requests are being refused without a verdict", "error", err) })
		code := aip.Code("unavailable")
		if errors.Is(err, aip.ListExpired) {
			code = aip.ListExpired
		}
		w.Header().Set("Retry-After", "1")
		deny(w, http.StatusServiceUnavailable, code, "the token cannot be checked at the moment: try again")
		return
	}
	status, params := http.StatusUnauthorized, `error="invalid_token"`
	switch {
	case verdict.Code == aip.InsufficientScope:
		status, params = http.StatusForbidden, `error="insufficient_scope", scope="`+quotable(strings.Join(scopes, " "))+`"`
	case dpop && (verdict.Code == aip.BindingMismatch || verdict.Code == aip.ReplayDetected):
		params = `error="invalid_dpop_proof"`
	}
	challenge(w, dpop || verdict.Code == aip.DPoPRequired, params+`, error_description="`+string(verdict.Code)+`"`)
	deny(w, status, verdict.Code, verdict.Detail)
}

// challenge offers both schemes, the one that the client used first and with the error.
func challenge(w http.ResponseWriter, dpop bool, params string) {
	offers := []string{"Bearer " + params, dpopChallenge}
	if dpop {
		offers = []string{dpopChallenge + ", " + params, "Bearer"}
	}
	w.Header()["Www-Authenticate"] = offers
}

// quotable keeps the characters that RFC 6750 allows in a challenge's values.
func quotable(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return -1
		}
		return r
	}, s)
}

func deny(w http.ResponseWriter, status int, code aip.Code, detail string) {
	writeRefusal(w, status, "application/json", api.Verdict{Error: code, Detail: strings.ToValidUTF8(detail, "?")})
}

func writeRefusal(w http.ResponseWriter, status int, contentType string, refusal any) {
	body, _ := strictjson.Marshal(refusal) // cannot fail
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n'))
}
