package client

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

const service = "https://tools.example.com"

// issuer numbers its tokens and its sessions, and gives a fault in their place while it has one.
type issuer struct {
	mu               sync.Mutex
	tokens, sessions int
	fault            func(*http.Request) (*http.Response, error)
}

func (i *issuer) source(t *testing.T) *TokenSource {
	return over(t, remote, func(r *http.Request) (*http.Response, error) {
		time.Sleep(time.Millisecond) // lets concurrent callers meet
		i.mu.Lock()
		defer i.mu.Unlock()
		if i.fault != nil {
			return i.fault(r)
		}
		if i.tokens++; r.PostFormValue("session_id") == "" {
			i.sessions++
		}
		return answer(200, fmt.Sprintf(`{"access_token":"t%d","expires_in":300,"session_id":"s%d"}`, i.tokens, i.sessions))
	}).As("a", newKey(t)).TokenSource(TokenRequest{Audience: service + "/mcp"})
}

func TestConcurrentCallersShareASession(t *testing.T) {
	for reuse, want := range map[bool]int{false: 16, true: 1} {
		synctest.Test(t, func(t *testing.T) {
			var registry issuer
			source := registry.source(t)
			source.Reuse = reuse
			var callers sync.WaitGroup
			for range 16 {
				callers.Go(func() {
					if _, err := source.Token(t.Context()); err != nil {
						t.Error(err)
					}
				})
			}
			if callers.Wait(); registry.tokens != want || registry.sessions != 1 {
				t.Errorf("reuse %v: %d tokens in %d sessions", reuse, registry.tokens, registry.sessions)
			}
		})
	}
}

func TestKeptTokenOutlastsAnOutageButNotARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var registry issuer
		source := registry.source(t)
		source.Reuse = true
		after := func(d time.Duration, want string) error {
			t.Helper()
			time.Sleep(d)
			got, err := source.Token(t.Context())
			if got != want || (err == nil) != (want != "") {
				t.Fatalf("got %q, %v; want %q", got, err, want)
			}
			return err
		}
		_ = after(0, "t1")
		_ = after(190*time.Second, "t1")
		_ = after(20*time.Second, "t2")
		registry.fault = func(r *http.Request) (*http.Response, error) { <-r.Context().Done(); return nil, r.Context().Err() }
		_ = after(210*time.Second, "t2")
		registry.fault = func(*http.Request) (*http.Response, error) { return answer(404, "no route") }
		_ = after(40*time.Second, "t2")
		_ = after(40*time.Second, "")
		registry.fault = nil
		_ = after(0, "t3")
		registry.fault = func(*http.Request) (*http.Response, error) {
			return answer(400, `{"error":"invalid_grant","error_description":"the session is revoked"}`)
		}
		if _, ok := errors.AsType[*api.OAuthError](after(210*time.Second, "")); !ok || registry.sessions != 1 {
			t.Errorf("the refusal is no OAuthError, or there are %d sessions", registry.sessions)
		}
	})
}

func TestTokensStayAtTheirOrigin(t *testing.T) {
	var seen []string
	caller := http.Client{Transport: new(issuer).source(t).Transport(network(func(r *http.Request) (*http.Response, error) {
		seen = append(seen, r.URL.Path+" "+r.Header.Get("Authorization"))
		if next := map[string]string{"/1": "https://TOOLS.example.com:443/2", "/2": "https://cdn.tools.example.com/3", "/3": service + "/4"}[r.URL.Path]; next != "" {
			return answer(302, "", "Location", next)
		}
		return answer(200, "")
	}))}
	if _, err := caller.Get(service + "/1"); err != nil {
		t.Fatal(err)
	}
	for _, other := range []string{"http://tools.example.com/", service + ":8443/", service + ".example.org/"} {
		if _, err := caller.Get(other); err == nil {
			t.Errorf("%s was called", other)
		}
	}
	if want := []string{"/1 Bearer t1", "/2 Bearer t2", "/3 ", "/4 "}; !slices.Equal(seen, want) {
		t.Errorf("got %q, want %q", seen, want)
	}
}

func TestRefusedTokenIsReplacedOnce(t *testing.T) {
	source := new(issuer).source(t)
	source.Reuse = true
	var seen []string
	caller := http.Client{Transport: source.Transport(network(func(r *http.Request) (*http.Response, error) {
		body, _ := io.ReadAll(r.Body)
		seen = append(seen, r.Header.Get("Authorization")+" "+string(body))
		return answer(401, "")
	}))}
	for _, body := range []io.Reader{strings.NewReader("again"), io.MultiReader(strings.NewReader("once"))} {
		if resp, err := caller.Post(service, "text/plain", body); err != nil || resp.StatusCode != http.StatusUnauthorized {
			t.Fatal(resp, err)
		}
	}
	if want := []string{"Bearer t1 again", "Bearer t2 again", "Bearer t3 once"}; !slices.Equal(seen, want) {
		t.Errorf("got %q, want %q", seen, want)
	}
}
