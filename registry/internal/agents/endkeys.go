package agents

import (
	"context"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// An agent's keys form a chain, and each is listed from the moment that it stops verifying. That happens
// in one of two ways: it retires when its hour of grace is over, or it is revoked. The key that follows a
// revoked one is revoked too, or else an admin or the agent's manager set it: never the holder of a key.

// longestGrace is the most that can be left of a key's grace, unless a clock was far ahead when it began.
// It is generous, since a replica whose own clock is behind would otherwise end an honest agent's key at once.
const longestGrace = peac.KeyGrace + 30*time.Minute

func keyEntry(tx *store.Tx, a *store.Agent, key *api.AgentKey, reason string) store.Revocation {
	return journal.NewEntry(tx, aip.EntryID{List: aip.RevokedAgentKeys, ID: key.Thumbprint}, reason, revocations.CoverAIDs(tx, a))
}

func setKeyDeadline(a *store.Agent) {
	a.KeyDeadline = time.Time{}
	for _, key := range a.Keys {
		if ends := key.DeprecatedAt.Add(peac.KeyGrace); key.Status == aip.StatusDeprecated && (a.KeyDeadline.IsZero() || ends.Before(a.KeyDeadline)) {
			a.KeyDeadline = ends
		}
	}
}

// RetireOldKeys lists the agents' keys whose hour has passed, or was started by a clock that was ahead.
func (s *Service) RetireOldKeys(ctx context.Context) error {
	due := func(now time.Time) (bool, error) { return s.Store.AgentKeysDue(ctx, now, now.Add(longestGrace)) }
	return s.WhileDue(ctx, due, func(tx *store.Tx) error {
		agents, err := tx.AgentsWithKeysDue(journal.MaxEntries)
		if err == nil && len(agents) == 0 {
			agents, err = tx.AgentsWithKeysDueAfter(tx.Now.Add(longestGrace), journal.MaxEntries)
		}
		retireKeys(tx, agents)
		return err
	})
}

func retireKeys(tx *store.Tx, agents []*store.Agent) {
	var entries []store.Revocation
	for _, a := range agents {
		for i := range a.Keys {
			key := &a.Keys[i]
			left := key.DeprecatedAt.Add(peac.KeyGrace).Sub(tx.Now)
			if key.Status == aip.StatusDeprecated && (left <= 0 || left > longestGrace) {
				key.Status = aip.StatusRetired
				entries = append(entries, keyEntry(tx, a, key, reasonRotated))
				tx.Append(journal.System.Event(journal.EventAgentKeyRetired, a.ID, key.Thumbprint))
			}
		}
		setKeyDeadline(a)
	}
	tx.SaveAgents(agents...)
	tx.SaveRevocations(entries...)
}

// revokeKeys revokes a.Keys[from:to], and every earlier key that still verifies: whoever had
// one of the agent's keys is likely to have had the one before. It reports whether any changed.
func revokeKeys(tx *store.Tx, actor journal.Actor, a *store.Agent, from, to int, reason string) (changed bool) {
	var entries []store.Revocation
	for i := range a.Keys[:to] {
		key := &a.Keys[i]
		if key.Status == aip.StatusRevoked || (i < from && !key.Status.Verifies()) {
			continue
		}
		// A retired key has its entry already. Only the one that was named gets the new reason and time.
		if key.Status.Verifies() || i == from {
			entries = append(entries, keyEntry(tx, a, key, reason))
		}
		key.Status = aip.StatusRevoked
		key.RevokedAt = tx.Now.Truncate(time.Second)
	}
	if len(entries) == 0 {
		return false
	}
	setKeyDeadline(a)
	tx.SaveRevocations(entries...)
	tx.Append(actor.Event(journal.EventAgentKeyRevoked, a.ID, reason))
	return true
}

// lostKeys reports whether an agent may hold valid AIDs under keys that a restore lost.
func lostKeys(head store.Head, now time.Time) bool {
	return head.RevisionFloor > 0 && now.Before(head.LostHorizon.Add(revocations.Margin))
}

// endOldKeys leaves a with its current key alone. Lost keys cannot be listed, but their AIDs can: with lost,
// a must have a new AID, which supersedes all others. The caller stores the row.
func endOldKeys(tx *store.Tx, actor journal.Actor, a *store.Agent, lost bool) error {
	revokeKeys(tx, actor, a, len(a.Keys)-2, len(a.Keys)-1, reasonReplaced)
	if !lost {
		return nil
	}
	return supersede(tx, actor, a)
}

// RevokeKey also revokes the keys that followed it, since a thief may have rotated, and so suspends the agent.
// It stops at a key that is revoked already: what follows that one was set with a credential.
func RevokeKey(tx *store.Tx, actor journal.Actor, thumbprint, reason string) error {
	claim, err := tx.Claim(thumbprint)
	if err != nil {
		return refusal.IfMissing(err, refusal.New(refusal.NotFound, "key_not_found", "no agent has a key with the thumbprint %.60q: `registryctl agents show ID --keys` lists an agent's", thumbprint))
	}
	if err := checkReach(actor, "the id of the key's agent", claim.AgentID); err != nil {
		return err
	}
	a, err := lockAgent(tx, claim.AgentID)
	if err != nil {
		return err
	}
	if err := tx.Unarchive(a, thumbprint); err != nil {
		return err
	}
	// A key that an edited row lacks counts as its first.
	from := max(0, slices.IndexFunc(a.Keys, func(k api.AgentKey) bool { return k.Thumbprint == thumbprint }))
	to := from
	for to < len(a.Keys) && a.Keys[to].Status != aip.StatusRevoked {
		to++
	}
	if !revokeKeys(tx, actor, a, from, to, reason) {
		return nil
	}
	if err := settleSuspension(tx, actor, a, reason); err != nil {
		return err
	}
	tx.SaveAgents(a)
	return nil
}
