package client

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
)

// HTTPClient returns a client that calls the source's audience with its tokens.
func (s *TokenSource) HTTPClient() *http.Client { return &http.Client{Transport: s.Transport(nil)} }

// Transport adds a token, and its DPoP proof, to each request, and sends it through base
// (http.DefaultTransport if nil). Tokens go only to the origin of the audience, or of ServiceURL:
// a request to another origin is an error, and a redirect to one is followed without a token.
// A kept token that is refused with 401 is dropped, and the request is sent once more if its body allows.
func (s *TokenSource) Transport(base http.RoundTripper) http.RoundTripper {
	return &transport{source: s, base: cmp.Or(base, http.DefaultTransport)}
}

type transport struct {
	source *TokenSource
	base   http.RoundTripper
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	service := cmp.Or(t.source.ServiceURL, t.source.want.Audience)
	home, err := url.Parse(service)
	if err != nil || origin(home) != origin(req.URL) {
		if req.Response != nil {
			return t.base.RoundTrip(req)
		}
		closeBody(req)
		return nil, fmt.Errorf("tokens for %q are not sent to %s: use a token source for that audience, or set ServiceURL", service, origin(req.URL))
	}
	// Else another origin could redirect back, and choose what is done with the agent's authority.
	for hop := req.Response; hop != nil; hop = hop.Request.Response {
		if hop.Request == nil || origin(hop.Request.URL) != origin(home) {
			return t.base.RoundTrip(req)
		}
	}
	resp, err := t.send(req.Clone(req.Context()))
	if err != nil || resp.StatusCode != http.StatusUnauthorized || !t.source.keeps() {
		return resp, err
	}
	again := req.Clone(req.Context())
	if req.Body != nil && req.Body != http.NoBody {
		if req.GetBody == nil {
			return resp, nil
		}
		again.Body, err = req.GetBody()
	}
	_ = resp.Body.Close()
	if err != nil {
		return nil, err
	}
	return t.send(again)
}

func (t *transport) send(req *http.Request) (*http.Response, error) {
	token, err := t.source.Token(req.Context())
	scheme := "Bearer "
	if key := t.source.want.DPoPKey; err == nil && key != nil {
		var proof string
		proof, err = aip.NewDPoP(key, cmp.Or(req.Method, http.MethodGet), req.URL.String(), token, t.source.identity.client.now())
		scheme = "DPoP "
		req.Header.Set("DPoP", proof)
	}
	if err != nil {
		closeBody(req)
		return nil, err
	}
	req.Header.Set("Authorization", scheme+token)
	resp, err := t.base.RoundTrip(req)
	if err == nil && resp.StatusCode == http.StatusUnauthorized {
		t.source.drop(token)
	}
	return resp, err
}

// closeBody is a RoundTripper's duty, also when it fails.
func closeBody(req *http.Request) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
}

func origin(u *url.URL) string {
	port := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), port)
}
