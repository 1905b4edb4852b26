package verifier

import (
	"context"
	"fmt"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/aip"
)

// CheckAction decides whether a token from VerifyToken or FromContext allows an action now. It spends
// nothing, so one token may be asked about many. An empty scope is not checked.
//
// An action outside the delegation's constraints gets an *aaip.Error, and so does one that leaves out a fact
// which they limit. A token with no delegation has no constraints: where a person must stand behind the
// action, demand token.User too.
func (v *Verifier) CheckAction(ctx context.Context, token *aip.Token, scope string, action aaip.Action) error {
	trust, err := v.trust(ctx)
	if err != nil {
		return err
	}
	if err := trust.Revocations.CheckToken(token); err != nil {
		return err
	}
	switch now := v.now(); {
	case !now.Before(token.ExpiresAt):
		return &aip.Error{Code: aip.TokenExpired, Detail: "the token has expired since it was verified: get a new one"}
	case scope != "" && !aip.Covers(token.Scopes(), scope):
		return &aip.Error{Code: aip.InsufficientScope, Detail: fmt.Sprintf("the token's scope lacks %.200q", scope)}
	default:
		return aaip.CheckAction(token.Constraints, action, now)
	}
}
