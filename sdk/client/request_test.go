package client

import (
	"context"
	"crypto"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// network stands in for the wire, to give answers that a healthy registry never would.
type network func(*http.Request) (*http.Response, error)

func (n network) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := n(r)
	if resp != nil {
		resp.Request = r
	}
	return resp, err
}

func answer(status int, body string, header ...string) (*http.Response, error) {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body))}
	if header != nil {
		resp.Header.Set(header[0], header[1])
	}
	return resp, nil
}

func over(t *testing.T, url string, wire network, options ...Option) *Client {
	t.Helper()
	c, err := New(url, append(options, WithCredential("secret"), WithHTTPClient(&http.Client{Transport: wire}))...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func newKey(t *testing.T) crypto.Signer {
	t.Helper()
	key, err := jose.Generate(jose.Ed25519)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func failure[T any](_ T, err error) error { return err }

const (
	remote = "https://registry.example.com"
	busy   = `{"code":"busy","detail":"try later"}`
)

func TestWhatIsRetried(t *testing.T) {
	key := newKey(t)
	faults := []func() (*http.Response, error){
		func() (*http.Response, error) { return answer(429, busy, "Retry-After", "1") },
		func() (*http.Response, error) { return answer(503, busy, "Retry-After", "1") },
		func() (*http.Response, error) { return nil, io.ErrUnexpectedEOF },
		func() (*http.Response, error) { return answer(502, "<html>") },
		func() (*http.Response, error) { return answer(429, busy, "Retry-After", "3600") },
		func() (*http.Response, error) { return answer(409, busy) },
	}
	safe, asked, never := [6]int{4, 4, 4, 4, 1, 1}, [6]int{4, 4, 1, 1, 1, 1}, [6]int{4, 1, 1, 1, 1, 1}
	type ctx = context.Context
	for name, c := range map[string]struct {
		attempts [6]int
		call     func(ctx, *Client) error
	}{
		"read":          {safe, func(x ctx, c *Client) error { return failure(c.Agent(x, "a")) }},
		"register":      {safe, func(x ctx, c *Client) error { return failure(c.Register(x, api.Registration{}, key)) }},
		"agent's key":   {safe, func(x ctx, c *Client) error { return failure(c.As("a", key).RotateKey(x, key)) }},
		"revoke":        {safe, func(x ctx, c *Client) error { return failure(c.Revoke(x, api.Revoke{})) }},
		"renew":         {asked, func(x ctx, c *Client) error { return failure(c.RenewAgent(x, "a")) }},
		"spend a token": {asked, func(x ctx, c *Client) error { return failure(c.Verify(x, api.Verify{Token: "t"})) }},
		"signing key":   {never, func(x ctx, c *Client) error { return failure(c.RotateKey(x, api.RotateKey{})) }},
		"credential":    {never, func(x ctx, c *Client) error { return failure(c.CreateCredential(x, api.Grant{})) }},
	} {
		for i, fault := range faults {
			synctest.Test(t, func(t *testing.T) {
				attempts := 0
				err := c.call(t.Context(), over(t, remote, func(*http.Request) (*http.Response, error) { attempts++; return fault() }))
				if err == nil || attempts != c.attempts[i] {
					t.Errorf("%s, fault %d: %d attempts, want %d: %v", name, i, attempts, c.attempts[i], err)
				}
			})
		}
	}
}

func TestRetryWaitsAndSignsAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, bearers := time.Now(), map[string]bool{}
		c := over(t, remote, func(r *http.Request) (*http.Response, error) {
			bearers[r.Header.Get("Authorization")] = true
			switch len(bearers) {
			case 1:
				return answer(429, busy, "Retry-After", "7")
			case 2:
				return answer(503, busy, "Retry-After", start.Add(20*time.Second).UTC().Format(http.TimeFormat))
			}
			return answer(200, `{"agent_id":"a"}`)
		})
		_, err := c.As("a", newKey(t)).Renew(t.Context())
		if waited := time.Since(start); err != nil || bearers["Bearer secret"] || waited < 20*time.Second || waited > 21*time.Second {
			t.Errorf("waited %v, with the bearers %v: %v", waited, bearers, err)
		}
	})
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	requests := 0
	_, err := over(t, remote, func(*http.Request) (*http.Response, error) {
		requests++
		return answer(307, "", "Location", remote+"/elsewhere")
	}).Stats(t.Context())
	if problem, ok := errors.AsType[*api.Problem](err); !ok || requests != 1 || !strings.Contains(problem.Detail, "/elsewhere") {
		t.Errorf("%d requests: %v", requests, err)
	}
}

func TestOnlyALoopbackRegistryNamesTheAudience(t *testing.T) {
	key := newKey(t)
	public, _ := jose.NewPublicKey(key.Public())
	for _, c := range []struct {
		base, want string
		options    []Option
	}{
		{remote + "/prefix/", remote + "/prefix", nil},
		{"http://localhost.example.com", "http://localhost.example.com", nil},
		{"http://localhost:9", "https://told.example.com", nil},
		{"http://[::1]:9", "https://told.example.com", nil},
		{"http://127.0.0.1:9", remote, []Option{WithPublicURL(remote + "/")}},
	} {
		_, err := over(t, c.base, func(r *http.Request) (*http.Response, error) {
			if r.Method == http.MethodGet {
				return answer(200, `{"issuer":"https://told.example.com"}`)
			}
			assertion, err := aip.ParseAssertion(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
			if err == nil {
				_, err = assertion.Verify(public, time.Now(), c.want+"/v1/agents/a@b:c/renew")
			}
			if err != nil {
				return nil, err
			}
			return answer(200, "{}")
		}, c.options...).As("a@b:c", key).Renew(t.Context())
		if err != nil {
			t.Errorf("%s: %v", c.base, err)
		}
	}
}

func TestNewRefusesWithoutShowingSecrets(t *testing.T) {
	for url, credential := range map[string]string{
		"": "", "registry.example.com": "", "localhost:8420": "", "ftp://example.com": "", "https://user:hunter2@example.com": "",
		"https://example.com?hunter2": "", remote: "hunter2\n",
	} {
		if _, err := New(url, WithCredential(credential)); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v", url, err)
		}
	}
}

func TestHealth(t *testing.T) {
	for body, ok := range map[string]bool{`{"status":"unhealthy","database":"unavailable"}`: true, `{"status":"ok"}`: false, "<html>": false} {
		health, err := over(t, remote, func(r *http.Request) (*http.Response, error) {
			if r.Header.Get("Authorization") != "" {
				t.Error("a public route got the credential")
			}
			return answer(503, body)
		}).Health(t.Context())
		if (err == nil) != ok || (ok && health.Status != api.Unhealthy) {
			t.Errorf("%s: got %+v, %v", body, health, err)
		}
	}
}

func FuzzRetryAfter(f *testing.F) {
	for _, seed := range []string{"1", "-1", "99999999999999999999", "Sun, 06 Nov 1994 08:49:37 GMT", "soon"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		wait, ok := request{}.retryIn(&http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {header}}}, nil, 0, time.Now())
		if ok && (wait <= 0 || wait > maxRetryAfter+time.Second) {
			t.Fatalf("%q: waits %v", header, wait)
		}
	})
}
