package main

import (
	"context"
	"crypto"
	"fmt"
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentroot/agentroot/sdk/client"
)

// connect reaches the MCP server at endpoint as an agent, with tokens that are bound to its key.
func connect(ctx context.Context, registryURL, endpoint, agentID string, key crypto.Signer) (*mcp.ClientSession, error) {
	registry, err := client.New(registryURL) // an agent needs no credential
	if err != nil {
		return nil, err
	}
	tokens := registry.As(agentID, key).TokenSource(client.TokenRequest{Audience: endpoint, DPoPKey: key})
	transport := &mcp.StreamableClientTransport{Endpoint: endpoint, HTTPClient: &http.Client{Transport: tokens.Transport(showRefusals{})}}
	return mcp.NewClient(&mcp.Implementation{Name: agentID, Version: "1.0.0"}, nil).Connect(ctx, transport, nil)
}

func callTool(ctx context.Context, session *mcp.ClientSession) error {
	result, err := session.CallTool(ctx, &mcp.CallToolParams{Name: "greet"})
	if err != nil {
		return err
	}
	for _, content := range result.Content {
		if text, ok := content.(*mcp.TextContent); ok {
			fmt.Println("The tool answers:", text.Text)
		}
	}
	return nil
}

// showRefusals prints each 401, which the token source would hide by asking for a new token.
type showRefusals struct{}

func (showRefusals) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err == nil && resp.StatusCode == http.StatusUnauthorized {
		fmt.Println("The MCP server refuses:", resp.Header.Get("WWW-Authenticate"))
	}
	return resp, err
}
