package main

import (
	"context"
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentroot/agentroot/sdk/verifier"
)

const scope = "tools:call"

// tools is an MCP server that answers only the agents that v trusts.
func tools(v *verifier.Verifier) http.Handler {
	server := mcp.NewServer(&mcp.Implementation{Name: "tools", Version: "1.0.0"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "greet", Description: "Greets the calling agent."}, greet)
	// Stateless: there is no MCP session that one agent could take over from another, or keep once revoked.
	handler := mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{Stateless: true})
	return v.Require(verifier.WithScopes(scope))(handler)
}

func greet(_ context.Context, call *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, any, error) {
	agent := call.Extra.Header.Get("X-Agent-Id") // set by the middleware, whatever the client sent
	return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: "Hello, " + agent}}}, nil, nil
}
