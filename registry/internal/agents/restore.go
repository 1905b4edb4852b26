package agents

import (
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

const reasonLost = "lost_in_restore"

// Restore applies a saved entry that names an agent or its key. It returns how long the entry is needed, or zero
// if it should not stand. unsaved holds the entries that this transaction has yet to write.
func Restore(tx *store.Tx, saved aip.Revocation, unsaved []store.Revocation) (time.Time, error) {
	id := saved.ID
	if saved.List == aip.RevokedAgentKeys {
		claim, err := tx.Claim(saved.ID)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return time.Time{}, err
		}
		id = claim.AgentID
	}
	a, err := tx.Agent(id)
	if errors.Is(err, store.ErrNotFound) { // registered after the backup: the entry alone keeps it out
		return revocations.CoverAIDs(tx, &store.Agent{}), barLostAgent(tx, saved, unsaved)
	} else if err != nil {
		return time.Time{}, err
	}
	if keep, err := restoreAgent(tx, a, saved); err != nil || !keep {
		return time.Time{}, err
	}
	return revocations.CoverAIDs(tx, a), nil
}

// barLostAgent revokes an agent that the list names only as corrected. Registered anew, its id would get a
// revision that is superseded already.
func barLostAgent(tx *store.Tx, saved aip.Revocation, unsaved []store.Revocation) error {
	id := aip.EntryID{List: aip.RevokedAgents, ID: saved.ID}
	if saved.List != aip.SupersededAIDs || slices.ContainsFunc(unsaved, func(e store.Revocation) bool { return e.Fold() == id.Fold() }) {
		return nil
	}
	if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	tx.SaveRevocations(journal.NewEntry(tx, id, reasonLost, revocations.CoverAIDs(tx, &store.Agent{})))
	tx.Append(journal.Local.Event(journal.EventAgentRevoked, id.ID, reasonLost))
	return nil
}

// restoreAgent brings a row in line with a saved entry, and reports whether that entry should stand.
// It does not where the backup knows better: the saved list may be the older of the two.
func restoreAgent(tx *store.Tx, a *store.Agent, saved aip.Revocation) (keep bool, err error) {
	switch {
	case saved.List == aip.RevokedAgents && saved.Reason != aip.ReasonSuspended:
		_, err := revokeAgents(tx, journal.Local, saved.Reason, a.ID)
		return true, err
	case saved.List == aip.RevokedAgents:
		if a.Status == api.AgentRevoked {
			return false, nil
		}
		a.Held = a.Held || a.Status == api.AgentActive
	case saved.List == aip.SupersededAIDs:
		if known, err := tx.Revocation(saved.EntryID); err == nil && known.BelowRevision >= saved.BelowRevision {
			return false, nil
		} else if err != nil && !errors.Is(err, store.ErrNotFound) {
			return false, err
		}
		// The row has what an admin corrected away. It stays suspended until one corrects it again.
		a.Revision = max(a.Revision, saved.BelowRevision)
		a.Held = true
	default:
		if err := restoreKey(tx, a, saved); err != nil {
			return false, err
		}
	}
	if err := settleSuspension(tx, journal.Local, a, "restored: the saved list has it under "+string(saved.List)); err != nil {
		return false, err
	}
	tx.SaveAgents(a)
	return true, nil
}

// restoreKey brings a's keys in line with the entry that a saved list has for one of them. The caller stores the row.
func restoreKey(tx *store.Tx, a *store.Agent, saved aip.Revocation) error {
	// A key that was only rotated away must stay open to revocation, which reaches its successors.
	// The current one has no successor here, and leaves the agent without a key.
	status := aip.StatusRevoked
	if saved.Reason == reasonRotated && saved.ID != a.Key().Thumbprint {
		status = aip.StatusRetired
	} else if err := tx.Unarchive(a, saved.ID); err != nil {
		return err
	}
	for i := range a.Keys {
		key := &a.Keys[i]
		if key.Thumbprint == saved.ID && key.Status != aip.StatusRevoked {
			key.Status = status
			if status == aip.StatusRevoked {
				key.RevokedAt = saved.RevokedAt
			}
		}
	}
	setKeyDeadline(a)
	return nil
}
