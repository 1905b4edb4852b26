package coretest

import "github.com/agentroot/agentroot/registry"

// Under makes a token request one under a delegation.
func Under(delegation string) func(*registry.TokenRequest) {
	return func(req *registry.TokenRequest) { req.Delegation = delegation }
}

// Scoped makes a token request ask for a scope.
func Scoped(scope string) func(*registry.TokenRequest) {
	return func(req *registry.TokenRequest) { req.Scope = scope }
}

// InSession makes a token request continue a session.
func InSession(id string) func(*registry.TokenRequest) {
	return func(req *registry.TokenRequest) { req.SessionID = id }
}
