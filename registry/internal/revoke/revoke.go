// Package revoke owns an admin's or a manager's request to revoke. It refuses a target that could take no effect, and hands the rest to the room that owns it.
package revoke

import (
	"cmp"
	"context"
	"regexp"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/registry/internal/delegations"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// Service takes revocations.
type Service struct {
	*journal.Journal
	List   *revocations.List
	Agents *agents.Bulk
}

var (
	listOfType = map[string]aip.ListName{
		api.RevokeAgent: aip.RevokedAgents, api.RevokeAgentKey: aip.RevokedAgentKeys, api.RevokeToken: aip.RevokedTokens,
		api.RevokeSession: aip.RevokedSessions, api.RevokeDelegation: aip.RevokedDelegations, api.RevokeUser: aip.RevokedUsers,
	}
	nonceForm   = regexp.MustCompile(`^[0-9a-f]{64}$`)
	userRefForm = regexp.MustCompile(`^usr_[0-9a-f]{32}$`)
	sessionForm = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
)

// Revoke records a revocation. Repeating it is harmless, and gives the first one's time.
func (s *Service) Revoke(ctx context.Context, actor journal.Actor, req api.Revoke) (api.Revoked, error) {
	reason, err := input.PublicReason(req.Reason)
	if err != nil {
		return api.Revoked{}, err
	}
	if err := checkRole(actor, req); err != nil {
		return api.Revoked{}, err
	}
	if req.Lost && req.Type != api.RevokeAgent && req.Type != api.RevokeAgentKey && req.Type != api.RevokeUser {
		return api.Revoked{}, refusal.Invalidf("lost goes with the types agent, agent_key and user alone: nothing was revoked")
	}
	if req.Type == api.RevokeAgents {
		return s.Agents.RevokeMany(ctx, actor, req, reason)
	}
	if req.Type == api.RevokeWorkload {
		return s.Agents.RevokeWorkload(ctx, actor, req, reason)
	}
	id, err := revocationTarget(req)
	if err != nil {
		return api.Revoked{}, err
	}
	return s.List.Record(ctx, journal.Urgent, actor, req.Type, func(tx *store.Tx) (_ aip.EntryID, err error) {
		// A user_ref follows from who the user is, so it needs no row to take effect.
		if id.List == aip.RevokedUsers && req.Lost && tx.Head.RevisionFloor > 0 && userRefForm.MatchString(id.ID) {
			return id, revoke(tx, actor, req.Type, id, reason)
		}
		if id.List == aip.RevokedUsers {
			id.ID, err = access.ResolveUser(tx, "target", id.ID)
		} else if id.UserRef != "" {
			id.UserRef, err = access.ResolveUser(tx, "user_ref", id.UserRef)
		}
		if err != nil {
			return id, err
		}
		if req.Lost && !input.SecretPattern.MatchString(id.ID) { // only when asked, or a mistyped id would pass for revoked
			if lost, err := s.Agents.RevokeLost(tx, actor, id, reason); lost || err != nil {
				return id, err
			}
		}
		return id, revoke(tx, actor, req.Type, id, reason)
	})
}

// checkRole keeps a manager to the targets that the registry can tie to an agent. The agents' room checks whose they are.
func checkRole(actor journal.Actor, req api.Revoke) error {
	ofAnAgent := req.Type == api.RevokeAgent || req.Type == api.RevokeAgents || req.Type == api.RevokeAgentKey || req.Type == api.RevokeWorkload
	if journal.IsManager(actor) && (req.Lost || !ofAnAgent) {
		return refusal.New(refusal.Forbidden, "role_required",
			"a manager revokes only with the types agent, agents, agent_key and workload, and without lost: suspend the agent, or ask an admin")
	}
	return nil
}

func revocationTarget(req api.Revoke) (aip.EntryID, error) {
	id := aip.EntryID{List: listOfType[req.Type], ID: cmp.Or(req.Target, req.SessionID, req.TokenNonce), UserRef: req.UserRef}
	switch {
	case id.List == "":
		return id, refusal.Invalidf("type must be agent, agents, workload, agent_key, token, session, delegation or user")
	case req.DryRun || req.Expect != "" || req.Filter() != (api.AgentFilter{}):
		return id, refusal.Invalidf("dry_run, expect, prefix and the other filters go with the type agents alone: nothing was revoked")
	case req.SessionID != "" && (req.Type != api.RevokeSession || req.SessionID != id.ID):
		return id, refusal.Invalidf("session_id stands for the target of the type session: give one target")
	case req.TokenNonce != "" && (req.Type != api.RevokeToken || req.TokenNonce != id.ID):
		return id, refusal.Invalidf("token_nonce stands for the target of the type token: give one target")
	case req.UserRef != "" && req.Type != api.RevokeDelegation:
		return id, refusal.Invalidf("user_ref goes with the type delegation alone: to revoke a user, give it as target")
	case (req.Type == api.RevokeToken || req.Type == api.RevokeSession) && id.ID != "":
		id.ID = strings.ToLower(id.ID) // as tokens carry them
		return id, checkTokenTarget(req.Type, id.ID)
	case req.Type == api.RevokeAgent && aip.ValidAgentID(id.ID):
		return id, nil // even if it holds a credential, as an older release allowed
	case req.Type == api.RevokeUser && id.ID != "":
		return id, input.Text("target", id.ID, access.MaxUserID)
	case req.Type == api.RevokeDelegation:
		var err error
		id.ID, err = delegations.Target("target", id.ID)
		return id, cmp.Or(err, input.Text("user_ref", id.UserRef, access.MaxUserID))
	}
	return id, input.Word("target", id.ID, 256)
}

// checkTokenTarget refuses what no token of ours can carry: to revoke that would leave the real one trusted.
func checkTokenTarget(kind, target string) error {
	isNonce, isSession := nonceForm.MatchString(target), sessionForm.MatchString(target)
	switch {
	case kind == api.RevokeToken && isNonce, kind == api.RevokeSession && isSession:
		return nil
	case isNonce:
		return refusal.Invalidf("target is a token's nonce, not a session's id: use the type token, or give the token's session_id")
	case isSession:
		return refusal.Invalidf("target is a session's id, not a token's nonce: use the type session, or give the token's nonce (its jti)")
	case kind == api.RevokeSession:
		return cmp.Or(input.NoCredential("target", target), refusal.Invalidf("target must be the token's session_id, which is a UUID: nothing was revoked"))
	case strings.HasPrefix(target, "eyj"):
		return refusal.Invalidf("target must be the token's nonce (its jti), not the token")
	}
	return cmp.Or(input.NoCredential("target", target), refusal.Invalidf("target must be the token's nonce (its jti), which is 64 hex digits: nothing was revoked"))
}

func revoke(tx *store.Tx, actor journal.Actor, kind string, id aip.EntryID, reason string) error {
	switch id.List {
	case aip.RevokedAgents:
		return agents.Revoke(tx, actor, id.ID, reason)
	case aip.RevokedAgentKeys:
		return agents.RevokeKey(tx, actor, id.ID, reason)
	case aip.RevokedDelegations:
		return delegations.ListEntry(tx, actor, id, reason, time.Time{})
	case aip.RevokedUsers:
		return revocations.AddOnce(tx, actor.Event(journal.EventUserRevoked, id.ID, reason), id, time.Time{})
	}
	neededUntil, err := revocations.CoverTokens(tx)
	if err != nil {
		return err
	}
	return revocations.AddOnce(tx, actor.Event(kind+".revoked", id.ID, reason), id, neededUntil)
}
