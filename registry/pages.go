package registry

import (
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
)

var errCursor = invalid("cursor is not one that this list gave: pass next_cursor as it came, or none")

// cut takes a page from rows, of which one more than the limit was asked for.
func cut[T any](rows []T, page api.Page, cursor func(T) string) ([]T, string) {
	if len(rows) <= page.Limit {
		return rows, ""
	}
	return rows[:page.Limit], cursor(rows[page.Limit-1])
}

// seqCursor reads a cursor that is a sequence number. The first page's is -1.
func seqCursor(page api.Page) (int64, error) {
	if page.Cursor == "" {
		return -1, nil
	}
	seq, err := strconv.ParseInt(page.Cursor, 10, 64)
	if err != nil || seq < 0 {
		return 0, errCursor
	}
	return seq, nil
}
