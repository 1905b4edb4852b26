package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
)

// maxSignedBody bounds the copy of a body that can be read only once.
const maxSignedBody = 32 << 20

// PEACOptions say what an agent's attestations claim and cover. The zero value claims the control type operator alone.
type PEACOptions struct {
	// Evidence holds the claims, which must lie within the agent's record. Its id, key directory and proof are filled in.
	Evidence peac.Evidence
	// Method defaults to peac.HTTPMessageSignature.
	Method peac.Method
	// Certificate is, for peac.MTLS, the one that the connection presents.
	Certificate *x509.Certificate
	// Headers are covered where a request has them, besides those that the spec requires.
	Headers []string
	// Issuer is the publisher's name in the receipt context. The default is the origin of each request.
	Issuer string
}

// SignPEAC returns the headers that identify the agent on one request. It does not call the registry.
func (i *Identity) SignPEAC(request peac.Request, options PEACOptions) (http.Header, error) {
	request.Issuer, request.Certificate = cmp.Or(request.Issuer, options.Issuer), cmp.Or(request.Certificate, options.Certificate)
	return i.signer(options).Sign(request, i.client.now())
}

// SignWebBotAuth is SignPEAC for publishers that verify Web Bot Auth: it returns an RFC 9421 signature of the whole
// request, and of those of headers that it has. The agent must have proved its key to the registry, as for a token.
func (i *Identity) SignWebBotAuth(request peac.Request, headers ...string) (http.Header, error) {
	return i.signer(PEACOptions{Headers: headers}).SignWebBotAuth(request, i.client.now())
}

func (i *Identity) signer(options PEACOptions) peac.Signer {
	registry := *cmp.Or(i.client.publicURL.Load(), &i.client.base)
	signer := peac.Signer{Key: *i.key.Load(), Issuer: registry, Evidence: options.Evidence, Method: options.Method, Headers: options.Headers}
	signer.Evidence.AgentID = i.id
	signer.Evidence.KeyDirectoryURL = new(peac.DirectoryURL(registry, i.id))
	return signer
}

// PEACTransport signs each request, and sends it through base (http.DefaultTransport if nil). A request's own
// PEAC-Nonce is kept. Once a redirect has left the first origin, nothing is signed: else one publisher could
// choose what the agent asks of another. A body without GetBody is held in memory, up to 32 MiB.
func (i *Identity) PEACTransport(base http.RoundTripper, options PEACOptions) http.RoundTripper {
	return signing(base, func(request peac.Request) (http.Header, error) { return i.SignPEAC(request, options) })
}

// WebBotAuthTransport is PEACTransport with the headers of SignWebBotAuth, which replace any that a request has.
func (i *Identity) WebBotAuthTransport(base http.RoundTripper, headers ...string) http.RoundTripper {
	return signing(base, func(request peac.Request) (http.Header, error) { return i.SignWebBotAuth(request, headers...) })
}

func signing(base http.RoundTripper, sign func(peac.Request) (http.Header, error)) http.RoundTripper {
	return &signingTransport{sign: sign, base: cmp.Or(base, http.DefaultTransport)}
}

type signingTransport struct {
	sign func(peac.Request) (http.Header, error)
	base http.RoundTripper
}

func (t *signingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	for hop := req.Response; hop != nil; hop = hop.Request.Response {
		if hop.Request == nil || origin(hop.Request.URL) != origin(req.URL) {
			return t.base.RoundTrip(req)
		}
	}
	req = req.Clone(req.Context())
	request := peac.Request{Method: cmp.Or(req.Method, http.MethodGet), Header: http.Header{},
		URL: req.URL.Scheme + "://" + cmp.Or(req.Host, req.URL.Host) + req.URL.RequestURI()}
	for name, lines := range req.Header { // a caller may have set a name as it is spelled on the wire
		for _, line := range lines {
			request.Header.Add(name, line)
		}
	}
	request.Header.Set("Host", cmp.Or(req.Host, req.URL.Host))
	var signed http.Header
	var err error
	if request.BodySHA256, err = hashBody(req); err == nil {
		signed, err = t.sign(request)
	}
	if err != nil {
		closeBody(req)
		return nil, fmt.Errorf("cannot sign the request: %w", err)
	}
	maps.DeleteFunc(req.Header, func(name string, _ []string) bool { return signed[http.CanonicalHeaderKey(name)] != nil })
	maps.Copy(req.Header, signed)
	return t.base.RoundTrip(req)
}

// hashBody leaves req with a body that can still be sent.
func hashBody(req *http.Request) ([]byte, error) {
	if req.Body == nil || req.Body == http.NoBody {
		return nil, nil
	}
	hash := sha256.New()
	if req.GetBody != nil {
		body, err := req.GetBody()
		if err != nil {
			return nil, err
		}
		defer body.Close()
		_, err = io.Copy(hash, body)
		return hash.Sum(nil), err
	}
	body, err := io.ReadAll(io.TeeReader(io.LimitReader(req.Body, maxSignedBody+1), hash))
	if err != nil {
		return nil, err
	}
	if len(body) > maxSignedBody {
		return nil, errors.New("its body is larger than 32 MiB: set GetBody, so that it can be read twice")
	}
	closeBody(req)
	req.Body = io.NopCloser(bytes.NewReader(body))
	return hash.Sum(nil), nil
}

// VerifyPEAC has the registry judge a request, and spend its nonce. A refusal is an *api.Problem whose Code is a peac.Code.
func (c *Client) VerifyPEAC(ctx context.Context, body api.PEACVerify) (*peac.Identity, error) {
	return call[peac.Identity](ctx, c, request{method: http.MethodPost, path: "/v1/peac/verify", body: body})
}
