package verifier

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

const (
	audience   = "https://mcp.example.com/api"
	streamPath = listPath + "/stream"
	listLife   = 10 * time.Minute
)

var quiet = WithLogger(slog.New(slog.DiscardHandler))

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKey(a aip.Algorithm) aip.Signer { return must(jose.NewSigner(must(jose.Generate(a)))) }
func kid(key aip.Signer) string         { return key.Public.Thumbprint() }

// line is the keys of one purpose.
type line struct {
	deprecated    []aip.Signer
	active, spare aip.Signer
	since         time.Time
}

func newLine(a aip.Algorithm) line { return line{nil, newKey(a), newKey(a), time.Now()} }

func (l *line) rotate() {
	*l = line{append(l.deprecated, l.active), l.spare, newKey(l.spare.Public.Algorithm()), time.Now()}
}

func jwksOf(roots, tokens line) []byte {
	var set aip.JWKS
	for purpose, l := range map[aip.Purpose]line{aip.PurposeRoot: roots, aip.PurposeToken: tokens} {
		active := aip.Publish(l.active.Public, purpose, aip.StatusActive)
		active.ValidFrom = &l.since
		set.Keys = append(set.Keys, active, aip.Publish(l.spare.Public, purpose, aip.StatusPending))
		for _, key := range l.deprecated {
			set.Keys = append(set.Keys, aip.Publish(key.Public, purpose, aip.StatusDeprecated))
		}
	}
	return must(strictjson.Marshal(set))
}

func entry(list aip.ListName, id string) aip.Revocation {
	return aip.Revocation{EntryID: aip.EntryID{List: list, ID: id}, RevokedAt: time.Now().UTC(), Reason: "test"}
}

func fullList(version int64, entries ...aip.Revocation) aip.List {
	l := aip.List{Issuer: "example.com", Version: version, IssuedAt: time.Now(), ExpiresAt: time.Now().Add(listLife)}
	for _, r := range entries {
		l.Add(r)
	}
	return l
}

func delta(since, version int64, entries ...aip.Revocation) aip.List {
	l := fullList(version, entries...)
	l.Since, l.Removed = &since, &aip.Entries{}
	return l
}

func claims(agent string) *aip.Token {
	return &aip.Token{
		Audience: audience, AgentID: agent, SessionID: rand.Text(), Nonce: rand.Text(), AgentKey: "key-of-" + agent, AIDRevision: 1,
		Scope: "repos.get issues.*", IssuedAt: time.Now(), ExpiresAt: time.Now().Add(5 * time.Minute),
	}
}

func token(key aip.Signer, agent string) string { return must(claims(agent).Sign(key)) }

func aid(root aip.Signer, agent string) []byte {
	return must(aip.AID{
		AgentID: agent, PublicKey: newKey(aip.Ed25519).Public.PEM(), KeyAlgorithm: aip.Ed25519, Revision: 1, ExpiresAt: time.Now().Add(time.Hour),
	}.Sign(root))
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// script is a registry that says what a test tells it to, over in-memory connections and in fake time.
type script struct {
	*testing.T
	server *httptest.Server
	client *http.Client

	mu            sync.Mutex // guards the rest against the handlers
	roots, tokens line
	history       []change
	instead       map[string]http.HandlerFunc
	requests      map[string][]*http.Request
	streams       map[chan []byte]bool
}

type change struct {
	aip.Revocation
	removed bool
}

func scripted(t *testing.T, test func(*script)) {
	synctest.Test(t, func(t *testing.T) {
		s := &script{
			T: t, roots: newLine(aip.Ed25519), tokens: newLine(aip.P256),
			instead: map[string]http.HandlerFunc{}, requests: map[string][]*http.Request{}, streams: map[chan []byte]bool{},
		}
		conns := make(chan net.Conn)
		pipes := pipeListener{conns, sync.OnceFunc(func() { close(conns) })}
		s.server = &httptest.Server{Listener: pipes, Config: &http.Server{Handler: s}}
		s.server.Start()
		s.client = &http.Client{Transport: &http.Transport{DialContext: pipes.dial}, Timeout: time.Second}
		t.Cleanup(func() {
			s.client.CloseIdleConnections()
			synctest.Wait()
			s.server.Close()
		})
		test(s)
	})
}

type pipeListener struct {
	conns chan net.Conn
	close func()
}

func (l pipeListener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }
func (l pipeListener) Close() error   { l.close(); return nil }

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	l.conns <- far
	return near, nil
}

func (s *script) connect(opts ...Option) (*Verifier, error) {
	return New(s.Context(), s.server.URL+"/", audience, append([]Option{WithHTTPClient(s.client), quiet}, opts...)...)
}

func (s *script) verifier(opts ...Option) *Verifier {
	s.Helper()
	v, err := s.connect(opts...)
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { v.Close() })
	synctest.Wait()
	return v
}

func (s *script) edit(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// serve replaces a route; nil brings it back.
func (s *script) serve(path string, h http.HandlerFunc) { s.edit(func() { s.instead[path] = h }) }

func document(body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) }
}

func failure(status int, retryAfter string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		w.WriteHeader(status)
	}
}

func (s *script) seen(path string) (requests []*http.Request) {
	s.edit(func() { requests = s.requests[path] })
	return requests
}

func (s *script) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// record adds a version, and tells no stream.
func (s *script) record(c change) { s.edit(func() { s.history = append(s.history, c) }) }

func (s *script) revoke(list aip.ListName, id string) {
	s.record(change{Revocation: entry(list, id)})
	s.send(s.list(strconv.Itoa(len(s.history) - 1)))
}

func (s *script) send(event []byte) {
	s.edit(func() {
		for stream := range s.streams {
			stream <- event
		}
	})
	synctest.Wait()
}

func (s *script) list(since string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := fullList(int64(len(s.history)))
	from, err := strconv.ParseInt(since, 10, 64)
	if from = min(from, l.Version); err == nil {
		l = delta(from, l.Version)
	}
	last := map[aip.EntryID]change{}
	for _, c := range s.history[from:] {
		last[c.EntryID] = c
	}
	for _, c := range last {
		if !c.removed {
			l.Add(c.Revocation)
		} else if l.Since != nil {
			l.Removed.Add(c.Revocation)
		}
	}
	return must(l.Sign(s.roots.active))
}

func (s *script) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.requests[r.URL.Path] = append(s.requests[r.URL.Path], r)
	instead, roots, tokens := s.instead[r.URL.Path], s.roots, s.tokens
	s.mu.Unlock()
	switch {
	case instead != nil:
		instead(w, r)
	case r.URL.Path == jwksPath:
		w.Header().Set("Cache-Control", "public, max-age=300")
		document(jwksOf(roots, tokens))(w, r)
	case r.URL.Path == listPath:
		document(s.list(r.FormValue("since")))(w, r)
	default:
		s.stream(w, r)
	}
}

func (s *script) stream(w http.ResponseWriter, r *http.Request) {
	events := make(chan []byte, 100)
	s.edit(func() { s.streams[events] = true })
	defer s.edit(func() { delete(s.streams, events) })
	since := cmp.Or(r.Header.Get("Last-Event-ID"), r.FormValue("since"))
	events <- s.list(since)
	w.Header().Set("Content-Type", "text/event-stream")
	for heartbeat, refresh := time.Tick(15*time.Second), time.Tick(listLife/3); ; w.(http.Flusher).Flush() {
		select {
		case event := <-events:
			fmt.Fprintf(w, "id: 0\ndata: %s\n\n", event)
		case <-heartbeat:
			fmt.Fprint(w, ": \n\n")
		case <-refresh:
			events <- s.list(since)
		case <-r.Context().Done():
			return
		}
	}
}

// expect checks a fresh token of agent, signed by key.
func (s *script) expect(v *Verifier, key aip.Signer, agent string, want error) {
	s.Helper()
	_, err := v.VerifyToken(s.Context(), token(key, agent))
	wantError(s.T, agent, err, want)
}

func (s *script) expectAID(v *Verifier, root aip.Signer, want error) {
	s.Helper()
	_, err := v.VerifyAID(s.Context(), aid(root, "ann"))
	wantError(s.T, "the AID", err, want)
}

func (s *script) expectVersion(v *Verifier, want int64) {
	s.Helper()
	if got := v.Version(); got != want {
		s.Errorf("the version is %d, want %d", got, want)
	}
}
