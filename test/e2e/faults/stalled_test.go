//go:build e2e

package faults

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
	"github.com/agentroot/agentroot/web"
)

// narrowListener keeps the kernel from taking megabytes on behalf of a reader that has stopped.
type narrowListener struct{ net.Listener }

func (l narrowListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		err = conn.(*net.TCPConn).SetWriteBuffer(4096)
	}
	return conn, err
}

// A freezingConn stops reading its socket, as that of a stopped process does.
type freezingConn struct {
	net.Conn
	frozen *atomic.Bool
	thaw   <-chan struct{}
}

func (c freezingConn) Read(p []byte) (int, error) {
	if c.frozen.Load() {
		<-c.thaw
	}
	return c.Conn.Read(p)
}

func serveTLS(t *testing.T, r *registrytest.Replica) (url string, roots *x509.CertPool) {
	chain, key := certtest.ServerFiles()
	file, roots := filepath.Join(t.TempDir(), "tls.pem"), x509.NewCertPool()
	must(t, os.WriteFile(file, append(chain, key...), 0o600))
	roots.AppendCertsFromPEM(chain)
	certificate := try(web.LoadCertificate(file, file, r.Options.Web.Log)).must(t)
	listener, served := try(net.Listen("tcp", "127.0.0.1:0")).must(t), make(chan error)
	go func() {
		served <- web.New(r.Registry, r.Options.Web).Serve(t.Context(), narrowListener{listener}, certificate)
	}()
	t.Cleanup(func() { must(t, <-served) })
	return "https://" + listener.Addr().String(), roots
}

// This waits out the server's patience with a stream, which is ten seconds.
func TestStalledStreamsAreDropped(t *testing.T) {
	db := newPostgres(t)
	r := registrytest.New(t, func(o *registrytest.Options) { o.DatabaseURL = db.url() })
	url, roots := serveTLS(t, r)
	healthy := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	follower := try(verifier.New(t.Context(), url, audience, verifier.WithHTTPClient(healthy), verifier.WithPollInterval(time.Hour))).must(t)
	defer follower.Close()
	expectStreams := func(n int) {
		t.Helper()
		harness.Eventually(t, fmt.Sprint(n, " streams"), func() error {
			res := try(healthy.Get(url + "/metrics")).must(t)
			defer res.Body.Close()
			_, after, _ := strings.Cut(string(try(io.ReadAll(res.Body)).must(t)), "\nagentroot_revocation_streams ")
			if open, _, _ := strings.Cut(after, "\n"); open != fmt.Sprint(n) {
				return fmt.Errorf("%s are open", open)
			}
			return nil
		})
	}

	var frozen atomic.Bool
	for _, reader := range []struct {
		major, window int
		frozen        *atomic.Bool
	}{
		{1, 0, &frozen},
		{2, 1 << 20, &frozen},           // the socket fills
		{2, 16 << 10, new(atomic.Bool)}, // the socket is read, and the stream is not
	} {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: reader.major == 2,
			HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: reader.window},
			DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := new(net.Dialer).DialContext(ctx, network, address)
				if err != nil {
					return nil, err
				}
				return freezingConn{conn, reader.frozen, t.Context().Done()}, conn.(*net.TCPConn).SetReadBuffer(4096)
			}}
		res := try(transport.RoundTrip(try(http.NewRequestWithContext(t.Context(), http.MethodGet, url+"/v1/revocations/stream", nil)).must(t))).must(t)
		if res.ProtoMajor != reader.major {
			t.Fatalf("got %s, want HTTP/%d", res.Proto, reader.major)
		}
	}
	expectStreams(4)
	frozen.Store(true)

	admin := try(client.New(r.URL, client.WithCredential(r.Admin))).must(t)
	revoke := func(n int) {
		revoked := try(admin.Revoke(t.Context(), api.Revoke{Type: api.RevokeToken, Target: harness.Target(api.RevokeToken, n), Reason: strings.Repeat("r", 256)})).must(t)
		harness.Eventually(t, "the reader that keeps up", func() error {
			if held := follower.Version(); held < revoked.Version {
				return fmt.Errorf("it is at version %d of %d", held, revoked.Version)
			}
			return nil
		})
	}
	const enough = 360 // some hundred kilobytes of events
	for n := range enough {
		revoke(n)
	}
	expectStreams(1)
	revoke(enough)
}
