// Package agent is the sidecar beside an agent: a proxy that adds the agent's identity to plain HTTP requests
// for one upstream, and the chores that keep that identity valid.
package agent

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"

	"github.com/agentroot/agentroot/internal/wire"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
)

// Signature is a way to sign requests, in place of a token.
type Signature string

// The ways to sign.
const (
	PEAC       Signature = "peac"
	WebBotAuth Signature = "web-bot-auth"
)

// Config says where requests go, and what is added to them. Identity, Upstream and Log are required.
type Config struct {
	Identity *client.Identity
	// Upstream is the origin that gets every request.
	Upstream *url.URL
	// Audience is what tokens are for, by default Upstream. If it is an HTTP URL, proofs and signatures name its origin.
	Audience string
	Scopes   []string
	// DPoPKey binds tokens to a key. Those are kept until they near their expiry, as are others with Reuse.
	DPoPKey crypto.Signer
	Reuse   bool
	// Sign adds a signature and no token. Claims are those of a PEAC attestation.
	Sign   Signature
	Claims peac.Evidence
	// Transport reaches the upstream. The default is http.DefaultTransport.
	Transport http.RoundTripper
	Log       *slog.Logger
}

// Proxy acts as the agent for whoever can reach it, so serve it on loopback or a Unix socket only.
type Proxy struct {
	config   Config
	name     *url.URL          // the origin by which the upstream knows itself
	upstream http.RoundTripper // adds nothing
	own      http.RoundTripper // adds the agent's own token or signature
	subjects subjects
}

// New makes no request.
func New(config Config) *Proxy {
	config.Audience = cmp.Or(config.Audience, originOf(config.Upstream))
	p := &Proxy{config: config, name: config.Upstream, subjects: subjects{sessions: map[subject]*session{}}}
	if name, err := url.Parse(peac.Origin(config.Audience)); err == nil && name.Host != "" {
		p.name = name
	}
	p.upstream = &upstream{origin: config.Upstream, base: cmp.Or(config.Transport, http.DefaultTransport)}
	switch config.Sign {
	case PEAC:
		p.own = config.Identity.PEACTransport(p.upstream, client.PEACOptions{Evidence: config.Claims})
	case WebBotAuth:
		p.own = config.Identity.WebBotAuthTransport(p.upstream)
	default:
		p.own = p.tokensFor(nil)
	}
	return p
}

func (p *Proxy) tokenRequest(subject *client.Subject) client.TokenRequest {
	return client.TokenRequest{Audience: p.config.Audience, Scopes: p.config.Scopes, DPoPKey: p.config.DPoPKey, Subject: subject}
}

// tokensFor starts a session for a subject, or with nil for the agent itself.
func (p *Proxy) tokensFor(subject *client.Subject) http.RoundTripper {
	source := p.config.Identity.TokenSource(p.tokenRequest(subject))
	source.Reuse = p.config.Reuse
	source.ServiceURL = originOf(p.name)
	return source.Transport(p.upstream)
}

// Check gets one token and drops it. That shows that the registry accepts the agent, the audience and the scopes.
// It also proves the agent's key, without which our verifiers pass no Web Bot Auth signature.
func (p *Proxy) Check(ctx context.Context) error {
	_, err := p.config.Identity.Token(ctx, p.tokenRequest(nil))
	return err
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Else the first byte of an answer would end an upload that is still going on. HTTP/2 needs no asking.
	_ = http.NewResponseController(w).EnableFullDuplex()
	r = r.Clone(r.Context())
	body := watchBody(r)
	if err := p.forward(w, r, body); err != nil {
		body.closeIfUnread(w.Header())
		p.fail(w, r, err)
	}
}

// forward returns an error only if it has not answered.
func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, body *upload) (failure error) {
	if err := checkCaller(r); err != nil {
		return err
	}
	subject, err := subjectOf(r.Header)
	if err != nil {
		return err
	}
	transport := p.own
	if subject != nil {
		if p.config.Sign != "" {
			return refuse(http.StatusBadRequest, "subject_unsupported",
				"a signature cannot say whom it serves: leave %s out, or run the sidecar without --sign", subject.header)
		}
		transport = p.subjects.transport(*subject, p.tokensFor)
	}
	release, err := p.holdBody(r)
	if err != nil {
		return err
	}
	defer release()

	proxy := httputil.ReverseProxy{
		Rewrite:       p.rewrite,
		Transport:     transport,
		FlushInterval: -1,
		ModifyResponse: func(resp *http.Response) error {
			body.closeIfUnread(resp.Header)
			return p.redirect(resp, r.Host, subject != nil)
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
		ErrorLog:     slog.NewLogLogger(p.config.Log.Handler(), slog.LevelDebug), // a stream that either side cut off
	}
	proxy.ServeHTTP(w, r)
	return failure
}

func (p *Proxy) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.Scheme = p.name.Scheme
	r.Out.URL.Host = p.name.Host
	r.Out.URL.RawPath = wire.RawPath(r.In.URL)
	r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy drops the parameters that Go cannot parse
	r.Out.Host = ""
	r.Out.Trailer = nil // nothing has looked at them for a subject's token
	for name := range subjectHeaders {
		r.Out.Header.Del(name)
	}
	if p.config.Sign == "" {
		r.Out.Header.Del("DPoP")
	}
}

// redirect leads a Location at the upstream back through the sidecar, which is at host. The agent follows any other
// by itself, with no token of ours. Its HTTP client would take a subject's header along, so that case is refused.
func (p *Proxy) redirect(resp *http.Response, host string, hasSubject bool) error {
	to, err := resp.Location()
	switch {
	case errors.Is(err, http.ErrNoLocation):
		resp.Header.Del("Location") // after an empty one may come another, which some clients follow
	case err == nil && (originOf(to) == originOf(p.config.Upstream) || originOf(to) == originOf(p.name)):
		to.Scheme = "http"
		to.Host = host
		resp.Header.Set("Location", to.String())
	case hasSubject && resp.StatusCode/100 == 3:
		return refuse(http.StatusBadGateway, "redirect_refused",
			"the upstream redirects to another origin, which would get the subject's token: call that origin through a sidecar of its own")
	}
	return nil
}

func originOf(u *url.URL) string { return peac.Origin(u.Scheme + "://" + u.Host) }

// upstream sends a request to one origin, whatever its URL says.
type upstream struct {
	origin *url.URL
	base   http.RoundTripper
}

func (u *upstream) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.URL.Scheme = u.origin.Scheme
	req.URL.Host = u.origin.Host
	resp, err := u.base.RoundTrip(req)
	if err != nil {
		return nil, refuse(http.StatusBadGateway, "upstream_unavailable",
			"no answer from %s (%v): check that it is running, and the sidecar's --upstream", originOf(u.origin), err)
	}
	return resp, nil
}
