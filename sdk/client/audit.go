package client

import (
	"context"
	"iter"
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
)

// Events yields the journal's events that match filter. It needs an admin. An error ends the sequence.
func (c *Client) Events(ctx context.Context, filter api.EventFilter) iter.Seq2[api.Event, error] {
	query := map[string]string{"agent": filter.Agent, "actor": filter.Actor, "person": filter.Person, "type": filter.Type,
		"since": queryTime(filter.Since), "until": queryTime(filter.Until), "except": filter.Except}
	if filter.From != 0 {
		query["from"] = strconv.FormatInt(filter.From, 10)
	}
	if filter.Oldest {
		query["order"] = "asc"
	}
	return pages(ctx, c, "/v1/audit", query, func(l *api.EventList) ([]api.Event, string) { return l.Events, l.NextCursor })
}
