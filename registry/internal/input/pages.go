package input

import (
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// ErrCursor refuses a cursor.
var ErrCursor = refusal.Invalidf("cursor is not one that this list gave: pass next_cursor as it came, or none")

// CutPage takes a page from rows, of which one more than the limit was asked for.
func CutPage[T any](rows []T, page api.Page, cursor func(T) string) ([]T, string) {
	if len(rows) <= page.Limit {
		return rows, ""
	}
	return rows[:page.Limit], cursor(rows[page.Limit-1])
}

// SeqCursor reads a cursor that is a sequence number. The first page's is -1.
func SeqCursor(page api.Page) (int64, error) {
	if page.Cursor == "" {
		return -1, nil
	}
	seq, err := strconv.ParseInt(page.Cursor, 10, 64)
	if err != nil || seq < 0 {
		return 0, ErrCursor
	}
	return seq, nil
}
