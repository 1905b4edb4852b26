package verifier

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/svid"
)

// ServerConfig returns a copy of own that demands an agent's certificate of each client, in a resumed session too.
// own has the server's certificate. A connection outlives its handshake, so an HTTP server also needs Middleware.
func (c *CertificateVerifier) ServerConfig(own *tls.Config) *tls.Config {
	config := c.checking(own, func(*svid.Identity) error { return nil })
	config.ClientAuth = tls.RequireAnyClientCert
	if forClient := config.GetConfigForClient; forClient != nil { // what it returns takes this one's place
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen == nil || err != nil {
				return nil, err
			}
			return c.ServerConfig(chosen), nil
		}
	}
	return config
}

// ClientConfig returns a copy of own, which may be nil, for calling a server that is an agent. In place of a host name,
// it demands the agent's id, or for any instance of a workload, that and "@*". The check is made at each handshake, and not later.
func (c *CertificateVerifier) ClientConfig(own *tls.Config, agent string) *tls.Config {
	config := c.checking(own, func(id *svid.Identity) error {
		if strings.EqualFold(agent, id.AgentID) || (id.Workload != "" && strings.EqualFold(agent, aip.WorkloadEntry(id.Workload).ID)) {
			return nil
		}
		return fmt.Errorf("the server is the agent %s, and not %s", id.AgentID, agent)
	})
	config.InsecureSkipVerify = true //nolint:gosec // it skips the check of a host name, which an agent lacks; VerifyConnection does the rest
	return config
}

// checking uses VerifyConnection, since crypto/tls calls no other hook when it resumes a session.
func (c *CertificateVerifier) checking(own *tls.Config, allowed func(*svid.Identity) error) *tls.Config {
	config := cmp.Or(own, &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	also := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		id, err := c.verifyPeer(c.verifier.life, &state)
		if err == nil {
			err = allowed(id)
		}
		if err == nil && also != nil {
			err = also(state)
		}
		return err
	}
	return config
}

func (c *CertificateVerifier) verifyPeer(ctx context.Context, state *tls.ConnectionState) (*svid.Identity, error) {
	if state == nil || len(state.PeerCertificates) == 0 {
		return nil, &aip.Error{Code: "certificate_required", Detail: "connect with the agent's certificate"}
	}
	return c.Verify(ctx, state.PeerCertificates[0])
}

type certificateKey struct{}

// CertificateFromContext returns the agent that a CertificateVerifier's Middleware accepted for this request.
func CertificateFromContext(ctx context.Context) (*svid.Identity, bool) {
	id, ok := ctx.Value(certificateKey{}).(*svid.Identity)
	return id, ok
}

// Middleware checks the connection's certificate again for each request. next finds the agent with CertificateFromContext,
// and in X-Agent-Id and X-Agent-Workload, unless those are from a token or a signature that was accepted too.
// The request's context ends when a revocation reaches the certificate.
//
// Give the server an IdleTimeout below a sixth of a certificate's life. An idle connection could otherwise
// outlast its certificate, and cost an honest agent one refusal.
//
// A refusal is an api.Verdict with the status 403, or 503 when the verifier cannot know, and closes the connection.
func (c *CertificateVerifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, err := c.verifyPeer(r.Context(), r.TLS)
		// Near the expiry too: by then the agent has its next certificate, which it can show only in a new handshake.
		if err != nil || id.ExpiresAt.Sub(c.verifier.now()) < id.ExpiresAt.Sub(id.IssuedAt)/6 {
			w.Header().Set("Connection", "close")
		}
		if verdict, ok := errors.AsType[*aip.Error](err); ok && !errors.Is(err, ErrUnavailable) {
			deny(w, http.StatusForbidden, verdict.Code, verdict.Detail)
			return
		} else if err != nil {
			c.verifier.refuse(w, err, false, nil)
			return
		}
		ctx, stop := c.verifier.watch(r.Context(), c.stillStands(r.TLS.PeerCertificates[0], id))
		defer stop()
		r = withAgentHeaders(context.WithValue(ctx, certificateKey{}, id), r)
		if r.Header.Get("X-Agent-Id") == "" {
			api.Verdict{AgentID: id.AgentID, Workload: id.Workload}.SetHeaders(r.Header, false)
		}
		next.ServeHTTP(w, r)
	})
}
