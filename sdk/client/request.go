package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

const (
	attemptTimeout = time.Minute
	maxAnswer      = 1 << 30 // a full revocation list can be large
	maxRefusal     = 64 << 10
)

// UnexpectedResponse is the Code of an *api.Problem that the client made itself, of an answer that no registry gives.
const UnexpectedResponse = "unexpected_response"

// request describes a call to a route.
type request struct {
	method string // GET if empty
	path   string // escaped
	query  url.Values
	header http.Header
	body   any // JSON, or a form if it is url.Values

	repeat repeat
	public bool   // the route takes no credential
	bearer string // in place of the credential
	accept int    // a status besides 2xx whose body is the answer
	// read takes a success's body as it arrives, in place of the caller. It may be called for more than one attempt.
	read func(io.Reader) error
	// patient lifts the limit on an attempt's time, for work that grows with the registry.
	patient bool
	// sign completes a copy of the request before each attempt, since an assertion works once.
	sign func(*request) error
	// refusal reads an error in the form of the route's own specification, and gives nil for any other body.
	refusal func(body []byte) error
}

// call makes a request and reads its JSON answer.
func call[T any](ctx context.Context, c *Client, r request) (*T, error) {
	body, status, err := c.do(ctx, r)
	if err != nil {
		return nil, err
	}
	return decode[T](c, body, status)
}

func decode[T any](c *Client, body []byte, status int) (*T, error) {
	answer := new(T)
	if err := strictjson.Unmarshal(body, answer); err != nil {
		return nil, c.unexpected(status, fmt.Sprintf("status %d and a body that is not a registry's", status))
	}
	return answer, nil
}

// do makes a request, with retries, and returns the body and the status of its success.
func (c *Client) do(ctx context.Context, r request) ([]byte, int, error) {
	for attempt := 0; ; attempt++ {
		signed := r
		if r.sign != nil {
			if err := r.sign(&signed); err != nil {
				return nil, 0, err
			}
		}
		body, resp, err := c.attempt(ctx, signed)
		if err == nil {
			return body, resp.StatusCode, nil
		}
		wait, ok := r.retryIn(resp, err, attempt, c.now())
		if deadline, set := ctx.Deadline(); !ok || attempt >= c.retries || (set && time.Until(deadline) < wait) {
			return nil, 0, err
		}
		if !timing.Pause(ctx, wait) {
			return nil, 0, ctx.Err()
		}
	}
}

// attempt returns a response with an error only if the error is that response's refusal.
func (c *Client) attempt(ctx context.Context, r request) ([]byte, *http.Response, error) {
	if !r.patient {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, attemptTimeout)
		defer cancel()
	}
	req, err := c.build(ctx, r)
	if err != nil {
		return nil, nil, err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 && resp.StatusCode != r.accept {
		return nil, resp, c.refusal(r, resp)
	}
	var body []byte
	if answer := http.MaxBytesReader(nil, resp.Body, maxAnswer); r.read != nil {
		err = r.read(answer)
	} else {
		body, err = io.ReadAll(answer)
	}
	if _, verdict := errors.AsType[*aip.Error](err); verdict {
		return nil, resp, err
	} else if err != nil {
		return nil, nil, &url.Error{Op: "Read", URL: c.base + r.path, Err: err}
	}
	return body, resp, nil
}

func (c *Client) build(ctx context.Context, r request) (req *http.Request, err error) {
	var body []byte
	contentType := "application/json"
	if form, ok := r.body.(url.Values); ok {
		body, contentType = []byte(form.Encode()), "application/x-www-form-urlencoded"
	} else if r.body != nil {
		if body, err = strictjson.Marshal(r.body); err != nil {
			return nil, fmt.Errorf("the request cannot be written as JSON: %w", err)
		}
	}
	if req, err = http.NewRequestWithContext(ctx, r.method, c.base+r.path, bytes.NewReader(body)); err != nil {
		return nil, err
	}
	req.URL.RawQuery = r.query.Encode()
	if r.header != nil {
		req.Header = r.header.Clone()
	}
	if body != nil {
		req.Header.Set("Content-Type", contentType)
	}
	if bearer := cmp.Or(r.bearer, c.credential); bearer != "" && !r.public {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	return req, nil
}

func (c *Client) refusal(r request, resp *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxRefusal)) // the status stands without it
	if location := resp.Header.Get("Location"); resp.StatusCode/100 == 3 && location != "" {
		return c.unexpected(resp.StatusCode, fmt.Sprintf("a redirect to %.200q, which is not followed", location))
	}
	if r.refusal != nil {
		if err := r.refusal(body); err != nil {
			return err
		}
	}
	if problem := new(api.Problem); strictjson.Unmarshal(body, problem) == nil && problem.Code != "" && problem.Detail != "" {
		problem.Status = resp.StatusCode
		return problem
	}
	if refused := new(api.OAuthError); strictjson.Unmarshal(body, refused) == nil && refused.Code != "" && refused.Description != "" {
		return refused
	}
	return c.unexpected(resp.StatusCode, fmt.Sprintf("%d %s", resp.StatusCode, http.StatusText(resp.StatusCode)))
}

// unexpected describes an answer that came from something other than a registry.
func (c *Client) unexpected(status int, what string) error {
	return &api.Problem{Status: status, Code: UnexpectedResponse, Title: "Unexpected response",
		Detail: fmt.Sprintf("%s answered with %s: check that this is the registry's URL (http or https, port and path), and that the registry is up", c.base, what)}
}
