package registry

import (
	"context"
	"errors"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// withTrust runs check on the newest state that the replica can get. Cut off, that is its last one, for the life of a list.
func (r *Registry) withTrust(ctx context.Context, check func(aip.Trust) error) error {
	if err := r.sync(ctx); err != nil && !errors.Is(err, store.ErrUnavailable) {
		return err
	}
	if _, err := r.vouched(ctx); err != nil {
		return err
	}
	r.mirror.mu.RLock()
	defer r.mirror.mu.RUnlock()
	return check(aip.Trust{Keys: r.view().keys.trusted, Revocations: &r.mirror.revocations})
}

// Verify judges an AID or a token. An error means that no verdict was reached.
func (r *Registry) Verify(ctx context.Context, req api.Verify) (verdict api.Verdict, err error) {
	switch {
	case absent(req.AID) == (req.Token == ""):
		return verdict, invalid("give either aid or token")
	case req.Token == "":
		verdict, err = r.verifyAID(ctx, req)
	default:
		verdict, err = r.verifyToken(ctx, req)
	}
	if refusal, ok := errors.AsType[*aip.Error](err); ok {
		return api.Verdict{Error: refusal.Code, Detail: refusal.Detail}, nil
	}
	if verdict.Valid {
		verdict.SPIFFEID = r.spiffeID(verdict.AgentID)
	}
	return verdict, err
}

func (r *Registry) verifyAID(ctx context.Context, req api.Verify) (verdict api.Verdict, err error) {
	if req.Audience+req.Scope+req.PolicyHash+string(req.SessionBinding)+req.DPoP.Proof != "" || req.Binding != nil {
		return verdict, invalid("aid stands alone: audience, scope, policy_hash, session_binding, binding and dpop check a token")
	}
	document := documentIn(req.AID)
	err = r.withTrust(ctx, func(trust aip.Trust) error {
		aid, err := trust.VerifyAID(document, r.clock.Now())
		if err == nil {
			verdict = api.Verdict{Valid: true, AgentID: aid.AgentID, ExpiresAt: aid.ExpiresAt, Capabilities: aid.Capabilities}
		}
		return err
	})
	return verdict, err
}

func (r *Registry) verifyToken(ctx context.Context, req api.Verify) (api.Verdict, error) {
	switch mode := req.SessionBinding; {
	case req.Audience == "":
		return api.Verdict{}, invalid("audience is required with a token: give the URL of the service that received it")
	case mode != "" && mode != aip.BindProcess && mode != aip.BindPolicy && mode != aip.BindStrict:
		return api.Verdict{}, invalid("session_binding must be process, policy or strict")
	}
	want := aip.Expected{Audience: req.Audience, PolicyHash: req.PolicyHash, Mode: req.SessionBinding, Binding: req.Binding,
		Scopes: strings.Fields(req.Scope), Reuse: req.Reuse, DPoP: req.DPoP}
	var token *aip.Token
	var nonce *aip.Nonce
	err := r.withTrust(ctx, func(trust aip.Trust) (err error) {
		token, nonce, err = trust.VerifyToken(strings.TrimSpace(req.Token), want, r.clock.Now())
		return err
	})
	if err != nil {
		return api.Verdict{}, err
	}
	if nonce != nil {
		if fresh, err := r.spend(ctx, store.Spend{Nonce: *nonce}); err != nil {
			return api.Verdict{}, err
		} else if !fresh {
			return api.Verdict{}, &aip.Error{Code: aip.ReplayDetected, Detail: "the token, or its DPoP proof, was used before: each passes once"}
		}
	}
	return api.VerdictOn(token), nil
}

// spend uses up a nonce on every replica, and reports whether it was fresh.
func (r *Registry) spend(ctx context.Context, spend store.Spend) (bool, error) {
	if err := r.available(); err != nil {
		return false, err
	}
	return r.store.Spend(ctx, spend)
}
