package guard

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/agentroot/agentroot/internal/wire"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/sdk/verifier"
)

// bodyPatience is for a body that the guard reads itself, or drops. One that goes on to the service may take for ever.
const bodyPatience = time.Minute

type proxy struct {
	*Guard
	upstream *url.URL
	reverse  httputil.ReverseProxy
	complain rate.Sometimes
}

// Proxy returns a handler that passes good requests on to upstream, which is an origin. It buffers no body
// that it need not judge, and cuts off a request whose agent is revoked meanwhile.
func (g *Guard) Proxy(upstream *url.URL) http.Handler {
	p := &proxy{Guard: g, upstream: upstream, complain: rate.Sometimes{Interval: 10 * time.Second}}
	p.reverse = httputil.ReverseProxy{
		Rewrite:        p.rewrite,
		ModifyResponse: p.relocate,
		ErrorHandler:   p.fail,
		ErrorLog:       slog.NewLogLogger(g.config.Log.Handler(), slog.LevelDebug), // any client can cause these
		BufferPool:     &buffers{},
		Transport: &http.Transport{
			DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			TLSClientConfig:     g.config.UpstreamTLS,
			TLSHandshakeTimeout: 10 * time.Second,
			DisableCompression:  true,
			MaxIdleConnsPerHost: 1024,
			// Node and uvicorn close an idle connection after five seconds, and a POST that met that moment would fail.
			IdleConnTimeout: 4 * time.Second,
		},
	}
	return p
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	client := http.NewResponseController(w) // its methods fail only for a writer that has no connection
	if r.ContentLength != 0 {
		_ = client.SetReadDeadline(time.Now().Add(bodyPatience))
	}
	if p.metadata.asked(r) {
		p.metadata.answer.send(w)
		return
	}
	d := &decision{Guard: p.Guard, request: r}
	refusal := d.decide(func(passed *http.Request) {
		if r.ContentLength != 0 {
			_ = client.SetReadDeadline(time.Time{})
		}
		defer d.cutOnRevocation(passed.Context(), client)()
		p.metrics.open.Inc()
		defer p.metrics.open.Dec()
		if r.ContentLength == 0 || d.buffered {
			p.reverse.ServeHTTP(w, passed)
			return
		}
		_ = client.EnableFullDuplex() // the service may answer while the body is still coming
		p.reverse.ServeHTTP(w, passed)
		// In full duplex, net/http leaves the rest of a body to its handler, and trips over it on the next request.
		_ = client.Flush()
		_ = client.SetReadDeadline(time.Now().Add(bodyPatience))
		_ = r.Body.Close()
	})
	if refusal != nil {
		refusal.send(w)
	}
}

// revoked returns the verifier's reason for ending a request's context, if it has.
func revoked(ctx context.Context) error {
	cause := context.Cause(ctx)
	if _, ok := errors.AsType[*aip.Error](cause); ok || errors.Is(cause, verifier.ErrUnavailable) {
		return cause
	}
	return nil
}

// cutOnRevocation breaks the client's connection when the verifier ends ctx, even if the client has stopped reading or writing.
// The client gets no refusal, which would tell it that the service had done nothing. Defer the result.
func (d *decision) cutOnRevocation(ctx context.Context, client *http.ResponseController) func() {
	var cutting sync.WaitGroup
	cutting.Add(1)
	stop := context.AfterFunc(ctx, func() {
		defer cutting.Done()
		if revoked(ctx) != nil {
			_ = client.SetReadDeadline(time.Now())
			_ = client.SetWriteDeadline(time.Now())
		}
	})
	return func() {
		if !stop() {
			cutting.Wait()
		}
		if cause := revoked(ctx); cause != nil {
			d.recordCut(cause)
			panic(http.ErrAbortHandler) // so that no client takes what it has got for the whole answer
		}
	}
}

// rewrite gives the service its own name as Host, since MCP servers on loopback refuse any other.
func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	out := r.Out
	out.URL.Scheme = p.upstream.Scheme
	out.URL.Host = p.upstream.Host
	out.URL.Opaque = ""
	out.URL.RawPath = wire.RawPath(r.In.URL)
	out.URL.RawQuery = r.In.URL.RawQuery
	out.Host = ""
	out.Trailer = nil // a trailer could be named X-Agent-Id
	out.Close = bodyMayPassForRequest(out)
	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return wire.Disguised(name) })
	out.Header.Del("Expect")
	r.SetXForwarded()
	out.Header.Set("X-Forwarded-Host", p.config.Audience.Host)
	out.Header.Set("X-Forwarded-Proto", p.config.Audience.Scheme)
	if kind, ok := r.In.Header["Content-Type"]; ok { // it was judged, so it stays even if Connection names it
		out.Header["Content-Type"] = kind
	}
	// After an upgrade to HTTP/2, say, the connection would carry requests that nobody judges.
	if out.Method != http.MethodGet || out.ContentLength != 0 || !strings.EqualFold(out.Header.Get("Upgrade"), "websocket") {
		out.Header.Del("Upgrade")
		out.Header.Del("Connection")
	}
}

// bodyMayPassForRequest reports whether out must be the last on its connection. A service that leaves a body unread,
// as Python's http.server does, takes it for the next request, which nobody has judged and which can name any agent.
// No request starts with a chunk's size or with JSON's bracket, so most calls keep their connection.
func bodyMayPassForRequest(out *http.Request) bool {
	switch {
	case out.ContentLength == 0:
		return false
	case !MayHaveBody(out.Method): // so seldom read that even JSON would spoil the next caller's request
		return true
	case out.ContentLength < 0:
		return false
	case !strings.Contains(out.Header.Get("Content-Type"), "json"): // its first byte may be long in coming
		return true
	}
	body := bufio.NewReaderSize(out.Body, 16)
	out.Body = struct {
		io.Reader
		io.Closer
	}{body, out.Body}
	first, err := body.Peek(1)
	return err != nil || (first[0] != '{' && first[0] != '[')
}

// relocate keeps a redirect that the service has built from its Host behind the guard.
func (p *proxy) relocate(response *http.Response) error {
	location := response.Header.Get("Location")
	if location == "" {
		return nil
	}
	if target, err := url.Parse(location); err == nil && target.Host == p.upstream.Host {
		target.Scheme = p.config.Audience.Scheme
		target.Host = p.config.Audience.Host
		response.Header.Set("Location", target.String())
	}
	return nil
}

func (p *proxy) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() != nil { // the client has gone, or is cut off
		panic(http.ErrAbortHandler)
	}
	p.metrics.upstreamErrors.Inc()
	p.complain.Do(func() {
		p.config.Log.Warn("the service does not answer: check that it runs at --upstream", "error", err)
	})
	refuse(http.StatusBadGateway, "upstream_unavailable", "the service behind the guard does not answer: try again").send(w)
}

// buffers spares each request the 32 KiB that its answer is copied through.
type buffers struct{ pool sync.Pool }

type buffer [32 << 10]byte

func (b *buffers) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
