// Package client calls a registry, as an operator with a credential or as an agent with its key.
//
// A refusal by the registry is an *api.Problem, or an *api.OAuthError from the token route. A call that
// is told to wait (Retry-After) is tried again a few times, and so is one whose connection broke, if
// repeating it is harmless. Redirects are never followed.
package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

// Client calls one registry. It is safe for concurrent use.
type Client struct {
	base       string
	credential string
	http       http.Client
	retries    int
	now        func() time.Time
	publicURL  atomic.Pointer[string] // nil until it is learned
}

// Option changes a default of New.
type Option func(*Client)

// WithCredential sends a credential on the routes that take one.
func WithCredential(credential string) Option {
	return func(c *Client) { c.credential = credential }
}

// WithPublicURL names the registry's public URL, for which assertions are signed, where the client
// reaches the registry at another one.
func WithPublicURL(publicURL string) Option {
	publicURL = strings.TrimRight(publicURL, "/")
	return func(c *Client) { c.publicURL.Store(&publicURL) }
}

// WithHTTPClient makes requests with a copy of h, to trust a private CA, say.
func WithHTTPClient(h *http.Client) Option { return func(c *Client) { c.http = *h } }

// WithRetries sets how many times a call may be tried again. The default is 3.
func WithRetries(retries int) Option { return func(c *Client) { c.retries = retries } }

// New returns a client of the registry at baseURL. It makes no request.
func New(baseURL string, options ...Option) (*Client, error) {
	base, err := parseBase(baseURL)
	if err != nil {
		return nil, fmt.Errorf("the registry's URL %w", err)
	}
	c := &Client{base: strings.TrimRight(base.String(), "/"), retries: 3, now: time.Now}
	if transport, ok := http.DefaultTransport.(*http.Transport); ok {
		transport = transport.Clone()
		transport.MaxIdleConnsPerHost = transport.MaxIdleConns // there is one host
		c.http.Transport = transport
	}
	// A remote server must not choose the audience: it could have us sign for another registry.
	if host := base.Hostname(); !strings.EqualFold(host, "localhost") && !net.ParseIP(host).IsLoopback() {
		c.publicURL.Store(&c.base)
	}
	for _, option := range options {
		option(c)
	}
	if public := c.publicURL.Load(); public != nil {
		if _, err := parseBase(*public); err != nil {
			return nil, fmt.Errorf("the registry's public URL %w", err)
		}
	}
	if strings.ContainsFunc(c.credential, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the credential holds a space, a line break or a character that no credential has: copy it again, by itself")
	}
	c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c, nil
}

// parseBase never shows raw in an error, since it may hold a password.
func parseBase(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || u.User != nil || strings.ContainsAny(raw, "?#") {
		return nil, errors.New("must be like https://registry.example.com or http://127.0.0.1:8420, with no user, query or fragment")
	}
	return u, nil
}

// routeURL returns the URL of a route as the registry knows it, which is what assertions and proofs name.
func (c *Client) routeURL(ctx context.Context, path string) (string, error) {
	if public := c.publicURL.Load(); public != nil {
		return *public + path, nil
	}
	metadata, err := c.Metadata(ctx)
	if err != nil {
		return "", err
	}
	if _, err := parseBase(metadata.Issuer); err != nil {
		return "", fmt.Errorf("the issuer in the registry's metadata %w", err)
	}
	c.publicURL.Store(&metadata.Issuer)
	return metadata.Issuer + path, nil
}

// Metadata returns the registry's RFC 8414 document.
func (c *Client) Metadata(ctx context.Context) (*api.ServerMetadata, error) {
	return call[api.ServerMetadata](ctx, c, request{path: "/.well-known/oauth-authorization-server", public: true})
}

// Health returns the registry's state. An unhealthy registry is an answer, and not an error.
func (c *Client) Health(ctx context.Context) (*api.Health, error) {
	health, err := call[api.Health](ctx, c, request{path: "/health", public: true, accept: http.StatusServiceUnavailable})
	if err == nil && health.Database == "" {
		return nil, c.unexpected(http.StatusOK, "a health report that is not a registry's")
	}
	return health, err
}

// Stats returns the registry's counts. It needs a reader.
func (c *Client) Stats(ctx context.Context) (*api.Stats, error) {
	return call[api.Stats](ctx, c, request{path: "/v1/stats"})
}
