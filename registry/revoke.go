package registry

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

var (
	listOfType = map[string]aip.ListName{
		api.RevokeAgent: aip.RevokedAgents, api.RevokeAgentKey: aip.RevokedAgentKeys, api.RevokeToken: aip.RevokedTokens,
		api.RevokeSession: aip.RevokedSessions, api.RevokeDelegation: aip.RevokedDelegations, api.RevokeUser: aip.RevokedUsers,
	}
	nonceForm   = regexp.MustCompile(`^[0-9a-f]{64}$`)
	sessionForm = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
)

// Revoke records a revocation. Repeating it is harmless, and gives the first one's time.
func (r *Registry) Revoke(ctx context.Context, actor Actor, req api.Revoke) (api.Revoked, error) {
	reason, err := publicReason(req.Reason)
	if err != nil {
		return api.Revoked{}, err
	}
	if req.Lost && req.Type != api.RevokeAgent && req.Type != api.RevokeAgentKey {
		return api.Revoked{}, invalid("lost goes with the types agent and agent_key alone: nothing was revoked")
	}
	if req.Type == api.RevokeAgents {
		return r.revokeMany(ctx, actor, req, reason)
	}
	id, err := revocationTarget(req)
	if err != nil {
		return api.Revoked{}, err
	}
	return r.commitRevocation(ctx, r.urgent, actor, req.Type, func(tx *store.Tx) (_ aip.EntryID, err error) {
		if id.List == aip.RevokedUsers {
			id.ID, err = resolveUser(tx, "target", id.ID)
		} else if id.UserRef != "" {
			id.UserRef, err = resolveUser(tx, "user_ref", id.UserRef)
		}
		if err != nil {
			return id, err
		}
		if req.Lost && !secretPattern.MatchString(id.ID) { // only when asked, or a mistyped id would pass for revoked
			if lost, err := r.revokeLost(tx, actor, id, reason); lost || err != nil {
				return id, err
			}
		}
		return id, r.revoke(tx, actor, req.Type, id, reason)
	})
}

// commitRevocation commits change, and reports on the entry that it names.
func (r *Registry) commitRevocation(ctx context.Context, queue chan *job, actor Actor, kind string, change func(*store.Tx) (aip.EntryID, error)) (api.Revoked, error) {
	result := api.Revoked{Revoked: true, Type: kind}
	err := r.commitOn(ctx, queue, actor, func(tx *store.Tx) error {
		id, err := change(tx)
		if err != nil {
			return err
		}
		entry, err := tx.Revocation(id)
		result.Target, result.RevokedAt, result.Version = entry.ID, entry.RevokedAt, tx.Head.ListVersion
		return err
	})
	if err != nil {
		return api.Revoked{}, err
	}
	result.Published = r.published(ctx, result.Version)
	return result, nil
}

func revocationTarget(req api.Revoke) (aip.EntryID, error) {
	id := aip.EntryID{List: listOfType[req.Type], ID: cmp.Or(req.Target, req.SessionID, req.TokenNonce), UserRef: req.UserRef}
	switch {
	case id.List == "":
		return id, invalid("type must be agent, agents, agent_key, token, session, delegation or user")
	case req.DryRun || req.Prefix+req.Operator+req.RegisteredBy != "":
		return id, invalid("dry_run, prefix, operator and registered_by go with the type agents alone: nothing was revoked")
	case req.SessionID != "" && (req.Type != api.RevokeSession || req.SessionID != id.ID):
		return id, invalid("session_id stands for the target of the type session: give one target")
	case req.TokenNonce != "" && (req.Type != api.RevokeToken || req.TokenNonce != id.ID):
		return id, invalid("token_nonce stands for the target of the type token: give one target")
	case req.UserRef != "" && req.Type != api.RevokeDelegation:
		return id, invalid("user_ref goes with the type delegation alone: to revoke a user, give it as target")
	case (req.Type == api.RevokeToken || req.Type == api.RevokeSession) && id.ID != "":
		id.ID = strings.ToLower(id.ID) // as tokens carry them
		return id, checkTokenTarget(req.Type, id.ID)
	case req.Type == api.RevokeAgent && aip.ValidAgentID(id.ID):
		return id, nil // even if it holds a credential, as an older release allowed
	case req.Type == api.RevokeUser && id.ID != "":
		return id, checkText("target", id.ID, maxUserID)
	case req.Type == api.RevokeDelegation:
		var err error
		id.ID, err = delegationTarget("target", id.ID)
		return id, cmp.Or(err, checkText("user_ref", id.UserRef, maxUserID))
	}
	return id, checkWord("target", id.ID, 256)
}

// checkTokenTarget refuses what no token of ours can carry: to revoke that would leave the real one trusted.
func checkTokenTarget(kind, target string) error {
	isNonce, isSession := nonceForm.MatchString(target), sessionForm.MatchString(target)
	switch {
	case kind == api.RevokeToken && isNonce, kind == api.RevokeSession && isSession:
		return nil
	case isNonce:
		return invalid("target is a token's nonce, not a session's id: use the type token, or give the token's session_id")
	case isSession:
		return invalid("target is a session's id, not a token's nonce: use the type session, or give the token's nonce (its jti)")
	case kind == api.RevokeSession:
		return cmp.Or(checkNoCredential("target", target), invalid("target must be the token's session_id, which is a UUID: nothing was revoked"))
	case strings.HasPrefix(target, "eyj"):
		return invalid("target must be the token's nonce (its jti), not the token")
	}
	return cmp.Or(checkNoCredential("target", target), invalid("target must be the token's nonce (its jti), which is 64 hex digits: nothing was revoked"))
}

func (r *Registry) revoke(tx *store.Tx, actor Actor, kind string, id aip.EntryID, reason string) error {
	switch id.List {
	case aip.RevokedAgents:
		a, err := lockAgent(tx, id.ID)
		if err != nil {
			return cmp.Or(checkNoCredential("target", id.ID), err)
		}
		_, err = r.revokeAgents(tx, actor, reason, a)
		return err
	case aip.RevokedAgentKeys:
		return r.revokeAgentKey(tx, actor, id.ID, reason)
	}
	if id.List == aip.RevokedDelegations {
		return listDelegation(tx, actor, id, reason, time.Time{})
	}
	if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	neededUntil, err := cover(tx, id.List)
	if err != nil {
		return err
	}
	tx.SaveRevocations(listed(tx, id, reason, neededUntil))
	tx.Append(actor.event(kind+".revoked", id.ID, reason))
	return nil
}

// revokeAgents returns those that were not revoked before.
func (r *Registry) revokeAgents(tx *store.Tx, actor Actor, reason string, agents ...*store.Agent) (revoked []*store.Agent, err error) {
	var entries []store.Revocation
	for _, a := range agents {
		if a.Status != api.AgentRevoked {
			entry, err := agentEntry(tx, actor, aip.RevokedAgents, a, reason)
			if err != nil {
				return nil, err
			}
			a.Status = api.AgentRevoked
			revoked = append(revoked, a)
			entries = append(entries, entry)
			tx.Append(actor.event(EventAgentRevoked, a.ID, reason))
		}
	}
	tx.SaveAgents(revoked...)
	tx.SaveRevocations(entries...)
	return revoked, nil
}

// revokeMany works in batches, so other writes go on. If it is cut short, a repeat does the rest.
func (r *Registry) revokeMany(ctx context.Context, actor Actor, req api.Revoke, reason string) (api.Revoked, error) {
	if req.Target+req.SessionID+req.TokenNonce+req.UserRef != "" || req.Prefix+req.Operator+req.RegisteredBy == "" {
		return api.Revoked{}, invalid("the type agents takes prefix, operator or registered_by, and no target")
	}
	credential, err := r.credentialID(ctx, "registered_by", req.RegisteredBy)
	if err != nil {
		return api.Revoked{}, err
	}
	query := store.AgentQuery{Unrevoked: true, AgentFilter: api.AgentFilter{Prefix: req.Prefix, Operator: req.Operator, RegisteredBy: credential}}
	result := api.Revoked{Revoked: !req.DryRun, Type: req.Type, Target: cmp.Or(req.Prefix, req.Operator, req.RegisteredBy),
		Version: r.view().head.ListVersion, Matched: &api.Matched{DryRun: req.DryRun}}
	note := func(agents []*store.Agent) {
		result.Count += int64(len(agents))
		for _, a := range agents[:min(len(agents), 100-len(result.AgentIDs))] {
			result.AgentIDs = append(result.AgentIDs, a.ID)
		}
	}
	for {
		agents, err := r.store.Agents(ctx, query, listBatch)
		if err != nil {
			return api.Revoked{}, err
		}
		if req.DryRun {
			note(agents)
			result.Count, err = r.store.CountAgents(ctx, query)
			return result, err
		}
		if len(agents) == 0 {
			result.RevokedAt, result.Published = r.clock.Seconds(), r.published(ctx, result.Version)
			return result, nil
		}
		query.After = agents[len(agents)-1].ID
		err = r.commit(ctx, actor, func(tx *store.Tx) (err error) {
			if agents, err = tx.Reread(agents); err == nil {
				agents, err = r.revokeAgents(tx, actor, reason, agents...)
				result.Version = tx.Head.ListVersion
			}
			return err
		})
		if err != nil {
			return api.Revoked{}, err
		}
		note(agents)
	}
}
