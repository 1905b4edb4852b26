package verifier

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

const (
	firstBackoff  = 200 * time.Millisecond
	maxRetryAfter = 5 * time.Minute
)

// registry makes the verifier's HTTP requests.
type registry struct {
	base, credential string
	client           http.Client
}

func newRegistry(rawURL string, c *config) (*registry, error) {
	u, err := url.Parse(rawURL)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Host == "" || u.User != nil || strings.ContainsAny(rawURL, "?#") {
		return nil, errors.New("the registry's URL must be like https://registry.example.com, with no user, query or fragment")
	}
	if ip, _ := netip.ParseAddr(u.Hostname()); u.Scheme == "http" && !ip.IsLoopback() && u.Hostname() != "localhost" {
		c.log.Warn("the registry's URL is plain HTTP, so anyone on the path can replace its keys", "url", rawURL)
	}
	r := &registry{base: strings.TrimRight(rawURL, "/"), credential: c.credential}
	if c.client != nil {
		r.client = *c.client
	} else {
		r.client.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, IdleConnTimeout: 90 * time.Second, TLSHandshakeTimeout: maxWait, ResponseHeaderTimeout: 3 * maxWait,
			ForceAttemptHTTP2: true, HTTP2: &http.HTTP2Config{SendPingTimeout: 2 * maxWait, PingTimeout: maxWait},
		}
	}
	r.client.Timeout = 0 // it would cut the stream
	// A redirect would move the root of trust, and the credential, to a place that nobody configured.
	r.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return r, nil
}

// refusal is an answer other than 200 or 304.
type refusal struct {
	text, code string
	retryAfter time.Duration
}

func (r *refusal) Error() string { return r.text }

func (r *registry) send(ctx context.Context, target string, header http.Header) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, r.base+target, nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	if r.credential != "" && !strings.HasPrefix(target, jwksPath) { // the JWKS is public, and so caches may share it
		header.Set("Authorization", "Bearer "+r.credential)
	}
	return r.client.Do(request)
}

// lookUp returns an answer of any status, with up to limit bytes of its body. It takes maxWait at most.
func (r *registry) lookUp(ctx context.Context, target string, limit int64) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	response, err := r.send(ctx, target, http.Header{})
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, limit))
	return response.StatusCode, body, err
}

// get returns an answer of 200 or 304, and makes a *refusal of any other. etag is that of the copy which is held, if any.
func (r *registry) get(ctx context.Context, target string, header http.Header, etag string) (*http.Response, error) {
	if etag != "" {
		header.Set("If-None-Match", etag)
	}
	response, err := r.send(ctx, target, header)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK || (response.StatusCode == http.StatusNotModified && etag != "") {
		return response, nil
	}
	defer response.Body.Close()
	text := fmt.Sprintf("%s answered %d %s", r.base+target, response.StatusCode, http.StatusText(response.StatusCode))
	var problem api.Problem
	if body, _ := io.ReadAll(io.LimitReader(response.Body, 4096)); strictjson.Unmarshal(body, &problem) == nil && problem.Detail != "" {
		text += fmt.Sprintf(": %.300q", problem.Detail)
	}
	return nil, &refusal{text: text, code: problem.Code, retryAfter: parseRetryAfter(response.Header.Get("Retry-After"), time.Now())}
}

// fetch returns a document of up to limit bytes, or nil if it still has the given ETag. It takes maxWait at most.
func (r *registry) fetch(ctx context.Context, target string, header http.Header, etag string, limit int64) ([]byte, http.Header, error) {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	response, err := r.get(ctx, target, header, etag)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		return nil, response.Header, nil
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if err != nil {
		return nil, nil, fmt.Errorf("reading %s: %w", r.base+target, err)
	}
	if int64(len(body)) > limit {
		return nil, nil, fmt.Errorf("%s is larger than %d MiB", r.base+target, limit>>20)
	}
	return body, response.Header, nil
}

func parseRetryAfter(value string, now time.Time) time.Duration {
	var wait time.Duration
	if date, err := http.ParseTime(value); err == nil {
		wait = date.Sub(now)
	} else {
		seconds, _ := strconv.ParseInt(value, 10, 32)
		wait = time.Duration(seconds) * time.Second
	}
	return min(max(wait, 0), maxRetryAfter)
}

// retryAfter returns the pause that err demands, and a little more so that verifiers do not return together.
func retryAfter(err error) time.Duration {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.retryAfter + rand.N(r.retryAfter/4+1)
	}
	return 0
}

// jitter returns between half of d and d.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }

func backoff(failures int, most time.Duration) time.Duration {
	return jitter(min(firstBackoff<<min(failures-1, 20), most))
}
