package client

import (
	"context"
	"iter"
	"net/url"
	"time"
)

// pages yields the items of a list route, fetching a page at a time. An error is the last thing yielded.
func pages[L, T any](ctx context.Context, c *Client, path string, filter map[string]string, open func(*L) ([]T, string)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		query := queryOf(filter)
		query.Set("limit", "100")
		for {
			list, err := call[L](ctx, c, request{path: path, query: query})
			if err != nil {
				yield(*new(T), err)
				return
			}
			items, cursor := open(list)
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if cursor == "" {
				return
			}
			// Whoever reads past the first page probably wants them all.
			query.Set("limit", "1000")
			query.Set("cursor", cursor)
		}
	}
}

// queryOf makes a query or a form of the parameters that are set.
func queryOf(parameters map[string]string) url.Values {
	query := url.Values{}
	for name, value := range parameters {
		if value != "" {
			query.Set(name, value)
		}
	}
	return query
}

func queryTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339Nano)
}
