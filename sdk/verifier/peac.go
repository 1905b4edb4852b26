package verifier

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
)

// PublisherConfig holds a publisher's settings. All are optional.
type PublisherConfig struct {
	// PublicURL is where agents reach the publisher. Give it a path only if a proxy strips that path.
	// The default is the origin of the verifier's audience.
	PublicURL string
	// Issuer is the publisher's name in the receipt context. The default is the origin of PublicURL.
	Issuer string
	// Policy defaults to peac.DefaultPolicy.
	Policy *peac.Policy
	// DirectoryTTL is how long an agent's keys and claims are cached: a minute by default, and an hour at most.
	// Revocations and corrections do not wait for it.
	DirectoryTTL time.Duration
	// MaxBody bounds a signed request's body, which is held in memory. The default is 1 MiB.
	MaxBody int64
	// AllowUnsigned lets requests with no identity at all through Middleware, for a site that people use too.
	AllowUnsigned bool
}

// Publisher checks PEAC attestations and RFC 9421 signatures. It fetches from its verifier's registry alone,
// and never from a URL that a request names. It is safe for concurrent use.
type Publisher struct {
	config PublisherConfig
	policy peac.Policy
	owners *owners
}

// Publisher returns one that shares the verifier's revocations, nonce store and credential, and ends with it.
func (v *Verifier) Publisher(config PublisherConfig) (*Publisher, error) {
	config.PublicURL = strings.TrimRight(cmp.Or(config.PublicURL, peac.Origin(v.expected.Audience)), "/")
	config.DirectoryTTL, config.MaxBody = cmp.Or(config.DirectoryTTL, time.Minute), cmp.Or(config.MaxBody, 1<<20)
	policy := *cmp.Or(config.Policy, new(peac.DefaultPolicy()))
	switch {
	case v.registry == nil:
		return nil, errors.New("an offline verifier cannot look up agents' keys: make it with New")
	case peac.Origin(config.PublicURL) == "" || strings.ContainsAny(config.PublicURL, "?#"):
		return nil, errors.New("the publisher's PublicURL must be like https://publisher.example.com, with no user, query or fragment")
	case config.DirectoryTTL < 0 || config.DirectoryTTL > time.Hour:
		return nil, errors.New("the publisher's DirectoryTTL must be from zero to an hour")
	case config.MaxBody < 0:
		return nil, errors.New("the publisher's MaxBody must not be negative")
	}
	if err := policy.Validate(); err != nil {
		return nil, err
	}
	return &Publisher{config, policy, newOwners(v, config.DirectoryTTL)}, nil
}

// Verify checks a request that went to the publisher's origin, and spends its nonce. A refusal is a *peac.Error;
// one with the code peac.DirectoryUnavailable is no verdict.
func (p *Publisher) Verify(ctx context.Context, request peac.Request) (*peac.Identity, error) {
	s, err := p.verify(ctx, request)
	return s.identity, err
}

// A signer is the agent behind a request that has passed.
type signer struct {
	identity *peac.Identity
	aid      *aip.AID
}

func (s signer) stillStands(trust aip.Trust) error {
	if err := trust.Revocations.CheckAgent(s.aid.AgentID, s.identity.KeyID, s.aid.Revision); err != nil {
		return err
	}
	return trust.Revocations.CheckWorkload(s.aid.Workload)
}

func (p *Publisher) verify(ctx context.Context, request peac.Request) (signer, error) {
	if origin := peac.Origin(request.URL); origin != "" && origin != peac.Origin(p.config.PublicURL) {
		return signer{}, &peac.Error{Code: peac.BindingMismatch, Detail: "the request's URL is not this publisher's"}
	}
	request.Issuer = cmp.Or(request.Issuer, p.config.Issuer)
	asked := &enquiry{owners: p.owners, aids: map[string]*aip.AID{}}
	identity, err := p.policy.Verify(ctx, asked, request, p.owners.now())
	if err != nil {
		return signer{}, err
	}
	return signer{identity: identity, aid: asked.aids[identity.KeyID]}, nil
}

// An enquiry is the peac.Registry of one request. It notes whose keys it was asked about.
type enquiry struct {
	owners *owners
	aids   map[string]*aip.AID // by key id
	last   *aip.AID            // a key's nonces are spent straight after its owner is looked up
}

func (e *enquiry) Owner(ctx context.Context, keyID string, proved bool) (*peac.Agent, error) {
	agent, err := e.owners.Owner(ctx, keyID, proved)
	if agent != nil && agent.AID != nil {
		e.aids[keyID] = agent.AID
		e.last = agent.AID
	}
	return agent, err
}

func (e *enquiry) Spend(ctx context.Context, nonce aip.Nonce) (bool, error) {
	nonce.Owner = nonceOwner(e.last.AgentID, e.last.Workload)
	return e.owners.nonces.Spend(ctx, nonce, e.owners.now())
}

type signerKey struct{}

// IdentityFromContext returns the agent that a Publisher's Middleware accepted for this request.
func IdentityFromContext(ctx context.Context) (*peac.Identity, bool) {
	s, ok := ctx.Value(signerKey{}).(signer)
	return s.identity, ok
}

// Middleware passes to next only the requests of registered agents. next finds the agent with
// IdentityFromContext, in X-Agent-Id and on the request's span; the client's own X-Agent-* headers are gone.
// Where a token was accepted too, those headers are the token's. A refusal is a peac.Problem.
// The request's context ends when the agent or its key is revoked, as under the verifier's own Middleware.
func (p *Publisher) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		signed := peac.Signed(r.Header)
		if !signed && p.config.AllowUnsigned {
			next.ServeHTTP(w, withAgentHeaders(r.Context(), r))
			return
		}
		request := p.describe(r)
		var err error
		if signed && r.Body != nil {
			request.Body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, p.config.MaxBody))
		}
		var s signer
		if err == nil {
			s, err = p.verify(r.Context(), request)
		}
		if err != nil {
			p.refuse(w, r, err)
			return
		}
		trace.SpanFromContext(r.Context()).SetAttributes(attribute.String("peac.agent_id", s.identity.AgentID),
			attribute.String("peac.control_type", s.identity.ControlType), attribute.String("peac.key_id", s.identity.KeyID))
		ctx, stop := p.owners.watch(r.Context(), s.stillStands)
		defer stop()
		r = withAgentHeaders(context.WithValue(ctx, signerKey{}, s), r)
		keepSignedHeaders(r.Header)
		r.Body = io.NopCloser(bytes.NewReader(request.Body))
		next.ServeHTTP(w, r)
	})
}

// keepSignedHeaders leaves in Connection no name but Upgrade. That header is not signed, and a reverse proxy
// drops those that it names, so whoever relays a request could take out one that the signature covers.
func keepSignedHeaders(header http.Header) {
	names := strings.Split(strings.Join(header["Connection"], ","), ",")
	header.Del("Connection")
	if slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(strings.TrimSpace(name), "Upgrade") }) {
		header.Set("Connection", "Upgrade")
	}
}

// describe says where r was sent by the settings, as the client chooses Host and X-Forwarded-*.
func (p *Publisher) describe(r *http.Request) peac.Request {
	target := r.RequestURI // http.StripPrefix changes r.URL
	if !strings.HasPrefix(target, "/") {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			u = r.URL
		}
		target = "/" + strings.TrimPrefix(u.RequestURI(), "/")
	}
	request := peac.Request{Method: r.Method, Header: r.Header.Clone()}
	if r.URL.Opaque == "" { // else the handler would see no path, whichever was signed
		request.URL = p.config.PublicURL + target
	}
	origin := peac.Origin(p.config.PublicURL)
	scheme, host, _ := strings.Cut(origin, "://")
	if peac.Origin(scheme+"://"+r.Host) == origin {
		host = r.Host // as the agent spelled it
	}
	request.Header.Set("Host", host)
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		request.Certificate = r.TLS.PeerCertificates[0]
	}
	return request
}

func (p *Publisher) refuse(w http.ResponseWriter, r *http.Request, err error) {
	refusal, ok := errors.AsType[*peac.Error](err)
	if !ok {
		refusal = &peac.Error{Code: peac.InvalidFormat, Detail: "the body did not arrive whole: send it again"}
	}
	problem := refusal.Problem(r.URL.EscapedPath())
	var body any = problem
	header := w.Header()
	switch _, tooLarge := errors.AsType[*http.MaxBytesError](err); {
	case tooLarge:
		problem.Status = http.StatusRequestEntityTooLarge
		body = api.Problem{Type: "about:blank", Title: http.StatusText(problem.Status), Status: problem.Status,
			Code: "body_too_large", Detail: "the body is larger than this publisher verifies: send less"}
	case problem.Status == http.StatusUnauthorized:
		header.Set("WWW-Authenticate", "PEAC")
	case problem.Status == http.StatusServiceUnavailable:
		p.owners.complain.Do(func() { p.owners.log.Warn("requests are being refused without a verdict", "error", err) })
		header.Set("Retry-After", "1")
	}
	writeRefusal(w, problem.Status, "application/problem+json", body)
}
