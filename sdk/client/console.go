package client

import (
	"context"
	"net/http"

	"github.com/agentroot/agentroot/protocol/api"
)

// ConsoleLink makes a one-time link that signs a browser in to the console with this client's credential.
func (c *Client) ConsoleLink(ctx context.Context) (*api.ConsoleLink, error) {
	return call[api.ConsoleLink](ctx, c, request{method: http.MethodPost, path: "/v1/console/links", repeat: harmless})
}
