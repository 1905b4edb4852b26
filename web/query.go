package web

import (
	"cmp"
	"context"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

// query reads a URL's parameters strictly: a mistyped filter or scope must not pass for an absent one.
type query struct {
	values url.Values
	known  []string
	err    error
}

func (c *call) query() *query {
	values, err := url.ParseQuery(c.Request().URL.RawQuery)
	if err != nil {
		err = invalid("the query is malformed: percent-encode its values")
	}
	return &query{values: values, err: err}
}

func (q *query) fail(format string, args ...any) { q.err = cmp.Or(q.err, invalid(format, args...)) }

func (q *query) text(name string) string {
	q.known = append(q.known, name)
	values := q.values[name]
	delete(q.values, name)
	switch {
	case len(values) == 0:
	case len(values) > 1:
		q.fail("%s appears twice in the query: give it once", name)
	case !isText(values[0]):
		q.fail("%s must be UTF-8 text without NUL characters", name)
	default:
		return values[0]
	}
	return ""
}

func (q *query) time(name string) time.Time {
	// The + of an offset that nobody encoded arrives as a space.
	text := strings.ReplaceAll(q.text(name), " ", "+")
	t, err := time.Parse(time.RFC3339, text)
	if err != nil && text != "" {
		q.fail("%s must be an RFC 3339 time, such as 2030-01-31T12:00:00Z", name)
	}
	if err == nil && t.IsZero() { // to a filter, the zero time is no bound at all
		return t.Add(time.Nanosecond)
	}
	return t
}

func (q *query) flag(name string) bool {
	set, err := strconv.ParseBool(cmp.Or(q.text(name), "false"))
	if err != nil {
		q.fail("%s must be true or false", name)
	}
	return set
}

func (q *query) number(name string) int64 {
	n, err := strconv.ParseInt(cmp.Or(q.text(name), "0"), 10, 64)
	if err != nil || n < 0 {
		q.fail("%s must be a whole number, from 0", name)
	}
	return n
}

func (q *query) page() api.Page {
	limit, err := strconv.Atoi(cmp.Or(q.text("limit"), "100"))
	if err != nil || limit < 1 || limit > 1000 {
		q.fail("limit must be a number from 1 to 1000")
	}
	return api.Page{Cursor: q.text("cursor"), Limit: limit}
}

// done returns the first fault, counting a parameter that nothing asked for.
func (q *query) done() error {
	if len(q.values) > 0 {
		q.fail("%.60q is not a parameter of this route: use %s", slices.Min(slices.Collect(maps.Keys(q.values))), cmp.Or(strings.Join(q.known, ", "), "none"))
	}
	return q.err
}

// getPage is the handler of a list that has no filters.
func getPage[Out any](list func(context.Context, api.Page) (Out, error)) func(*call) error {
	return func(c *call) error {
		q := c.query()
		page := q.page()
		if err := q.done(); err != nil {
			return err
		}
		return c.answer(list(c.ctx(), page))
	}
}
