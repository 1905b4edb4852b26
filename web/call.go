package web

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

const maxBody = 64 << 10

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// A call is one request on its way through a route.
type call struct {
	echo.Context
	server *Server
	id     string
	actor  registry.Actor
	client netip.Addr
	body   []byte
}

func (c *call) ctx() context.Context { return c.Request().Context() }

func (c *call) header() http.Header { return c.Response().Header() }

// who returns the caller as the journal will name it.
func (c *call) who() registry.Actor {
	c.actor.Address = c.address().String()
	return c.actor
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsRune(s, 0) }

// param returns a part of the path, decoded. echo routes on the encoded path where there is one.
func (c *call) param(name string) string {
	value := c.Param(name)
	if c.Request().URL.RawPath != "" {
		value, _ = url.PathUnescape(value) // net/http has refused a bad escape
	}
	return value
}

func (c *call) readBody() (err error) {
	req := c.Request()
	tooLarge := refusal{status: http.StatusRequestEntityTooLarge, code: "body_too_large", detail: "the body is larger than 64 KiB: send less"}
	if req.ContentLength > maxBody {
		return tooLarge
	}
	body := bytes.NewBuffer(make([]byte, 0, min(max(req.ContentLength, 0), 4096)+bytes.MinRead))
	if _, err = body.ReadFrom(io.LimitReader(req.Body, maxBody+1)); err != nil {
		return invalid("the body did not arrive whole: send it again")
	}
	if c.body = body.Bytes(); len(c.body) > maxBody {
		return tooLarge
	}
	return nil
}

// decode reads the body as JSON, whatever its Content-Type. No body is the same as {}.
func (c *call) decode(v any) error {
	if query := c.Request().URL.RawQuery; query != "" { // such as ?dry_run=true, which must not be passed over
		name, _, _ := strings.Cut(query, "=")
		return invalid("%.60q is in the query, and this route reads its JSON body alone: move it there", name)
	}
	switch body := bytes.TrimSpace(bytes.TrimPrefix(c.body, []byte("\ufeff"))); {
	case len(body) == 0:
		return nil
	case string(body) == "null":
		return invalid("the JSON must be an object")
	}
	err := strictjson.Decode(c.body, v)
	if _, ok := errors.AsType[*strictjson.Error](err); ok {
		return invalid("%v", err)
	}
	return err
}

func (c *call) reply(status int, v any) error { return c.replyAs(status, isJSON, v) }

func (c *call) replyAs(status int, contentType []string, v any) error {
	body := buffers.Get().(*bytes.Buffer)
	defer func() {
		if body.Reset(); body.Cap() <= maxBody {
			buffers.Put(body)
		}
	}()
	if err := strictjson.Write(body, v); err != nil {
		return err
	}
	body.WriteByte('\n')
	return c.send(status, contentType, body.Bytes())
}

// answer replies 200 with v, unless err is set.
func (c *call) answer(v any, err error) error {
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, v)
}

func (c *call) send(status int, contentType []string, body []byte) error {
	header := c.header()
	if header["Content-Type"] = contentType; len(body) > 2048 { // net/http counts a shorter one itself
		header["Content-Length"] = []string{strconv.Itoa(len(body))}
	}
	c.Response().WriteHeader(status)
	_, err := c.Response().Write(body)
	return err
}

// The adapters from the registry's methods to handlers.

// withBody gives a handler the decoded body.
func withBody[In any](handle func(*call, In) error) func(*call) error {
	return func(c *call) error {
		var in In
		if err := c.decode(&in); err != nil {
			return err
		}
		return handle(c, in)
	}
}

func postFor[In, Out any](status int, do func(context.Context, registry.Actor, In) (Out, error)) func(*call) error {
	return withBody(func(c *call, in In) error {
		out, err := do(c.ctx(), c.who(), in)
		if err != nil {
			return err
		}
		return c.reply(status, out)
	})
}

// postOnce answers 201 for what is new, and 200 for what was there.
func postOnce[In, Out any](create func(context.Context, registry.Actor, In) (Out, bool, error)) func(*call) error {
	return withBody(func(c *call, in In) error {
		out, created, err := create(c.ctx(), c.who(), in)
		if err != nil || !created {
			return c.answer(out, err)
		}
		return c.reply(http.StatusCreated, out)
	})
}

func postByID[In, Out any](do func(context.Context, registry.Actor, string, In) (Out, error)) func(*call) error {
	return withBody(func(c *call, in In) error {
		return c.answer(do(c.ctx(), c.who(), c.param("id"), in))
	})
}

func deleteByID[Out any](do func(context.Context, registry.Actor, string) (Out, error)) func(*call) error {
	return func(c *call) error {
		if err := c.query().done(); err != nil {
			return err
		}
		return c.answer(do(c.ctx(), c.who(), c.param("id")))
	}
}

func getByID[Out any](do func(context.Context, string) (Out, error)) func(*call) error {
	return func(c *call) error { return c.answer(do(c.ctx(), c.param("id"))) }
}

func withReason[Out any](do func(ctx context.Context, actor registry.Actor, id, reason string) (Out, error)) func(*call) error {
	return postByID(func(ctx context.Context, actor registry.Actor, id string, in api.Reason) (Out, error) {
		return do(ctx, actor, id, in.Reason)
	})
}
