package revocations

import (
	"context"
	"math"
	"strconv"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/store"
)

// Found is an entry of the list.
type Found struct {
	aip.Revocation
	KeyOwner string // the agent, if the entry is of a key that the registry knows
}

// RecentRevocations pages through the list, newest first.
func (l *List) RecentRevocations(ctx context.Context, page api.Page) (entries []aip.Revocation, next string, err error) {
	found, next, err := l.FindRevocations(ctx, store.RevocationFilter{}, page)
	for _, f := range found {
		entries = append(entries, f.Revocation)
	}
	return entries, next, err
}

// FindRevocations searches the list, newest first.
func (l *List) FindRevocations(ctx context.Context, filter store.RevocationFilter, page api.Page) (found []Found, next string, err error) {
	version, id := int64(math.MaxInt64), ""
	if page.Cursor != "" {
		var number string
		number, id, _ = strings.Cut(page.Cursor, ".")
		if version, err = strconv.ParseInt(number, 10, 64); err != nil {
			return nil, "", input.ErrCursor
		}
	}
	rows, err := l.Store.FindRevocations(ctx, filter, version, id, page.Limit+1)
	if err != nil {
		return nil, "", err
	}
	rows, next = input.CutPage(rows, page, func(row store.Revocation) string { return strconv.FormatInt(row.Version, 10) + "." + row.Fold().ID })
	var keys []string
	for _, row := range rows {
		if row.List == aip.RevokedAgentKeys {
			keys = append(keys, row.ID)
		}
	}
	owners, err := l.Store.KeyOwners(ctx, keys)
	for _, row := range rows {
		found = append(found, Found{Revocation: row.Revocation, KeyOwner: owners[row.ID]})
	}
	return found, next, err
}
