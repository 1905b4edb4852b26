package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

const (
	// versionLeap takes the list past what verifiers may hold, where the clock does not.
	versionLeap = 1_000_000
	reasonLost  = "lost_in_restore"
)

// Restoration is what Restore needs besides the restored database.
type Restoration struct {
	List            []byte     // a full signed list, saved after the backup; it may have expired
	Keys            aip.KeySet // the JWKS that was saved with it, or nil
	KeepCredentials bool
	// Exclusive says that no replica can be using the database, which spares the two seconds of looking for one.
	Exclusive bool
}

// Restored reports a Restore.
type Restored struct {
	Entries   int
	Version   int64
	Root      string // the kid of the new active root
	LogOrigin string
	// Unvouched counts the agents that may have been revoked since the backup, by an entry that had left the saved list again.
	Unvouched int64
	Admin     string // the new admin credential, unless the old ones were kept
}

// Restore makes a database from a backup safe to serve. It refuses one that a replica is serving from.
// If it fails, running it again is safe.
func (r *Registry) Restore(ctx context.Context, in Restoration) (out Restored, err error) {
	list, err := r.checkSavedList(in)
	if err != nil {
		return out, err
	}
	if !in.Exclusive {
		if serving, err := r.store.HeadIsPolled(ctx); err != nil {
			return out, fmt.Errorf("look for running replicas: %w", err)
		} else if serving {
			return out, refuse(Conflict, "replica_running", "a replica is serving from this database, so the list was not applied: stop every replica, or check --database-url")
		}
	}
	if err := r.commit(ctx, local, func(tx *store.Tx) error { return r.beginRestore(tx, list) }); err != nil {
		return out, err
	}
	var saved aip.Revocations
	saved.Apply(list)
	if err := r.changeKeys(ctx, local, func(c *keyChange) error { return c.restoreKeys(list, &saved, in.Keys) }); err != nil {
		return out, err
	}
	entries := slices.Collect(list.All())
	for batch := range slices.Chunk(entries, listBatch/4) {
		if err := r.commit(ctx, local, func(tx *store.Tx) error { return r.restoreEntries(tx, batch) }); err != nil {
			return out, err
		}
	}
	// An entry stays until its agent's last AID has expired. For one that expired before the list last changed, silence proves nothing.
	if err := r.store.MarkUnvouched(ctx, list.LastUpdated); err != nil {
		return out, err
	}
	unvouched, err := r.store.CountAgents(ctx, store.AgentQuery{AgentFilter: api.AgentFilter{Unvouched: true}})
	if err != nil {
		return out, err
	}
	if err := r.tendList(ctx); err != nil { // brings back the suspensions that beginRestore prolonged
		return out, err
	}
	// The log forks at the backup, so it goes on under another name.
	out = Restored{Entries: len(entries), Unvouched: unvouched, Root: r.view().keys.active(aip.PurposeRoot).Kid(), LogOrigin: newLogOrigin(r.identity.Issuer)}
	err = r.commit(ctx, local, func(tx *store.Tx) error { return finishRestore(tx, in.KeepCredentials, &out) })
	return out, err
}

func (r *Registry) beginRestore(tx *store.Tx, list *aip.List) error {
	tx.MarkUnfitToServe()
	// Versions and revisions rise by less than one a millisecond, so the clock is past all that were given out
	// since the backup, also after an earlier restore from the same files.
	known := max(tx.Head.ListVersion, list.Version)
	tx.Head.ListVersion = tx.Now.UnixMilli()
	if tx.Head.ListVersion <= known {
		tx.Head.ListVersion = known + versionLeap
	}
	tx.Head.RevisionFloor = tx.Head.ListVersion
	tx.Head.AIDTTL = max(tx.Head.AIDTTL, r.config.AIDTTL)
	tx.Head.LostHorizon = later(tx.Head.LostHorizon, later(tx.Head.AIDHorizon, tx.Now.Add(tx.Head.AIDTTL)))
	// An agent that is suspended in the backup may have been reinstated and renewed since.
	tx.ProlongSuspensions(tx.Head.LostHorizon.Add(margin))
	tx.Head.TokenTTL = max(tx.Head.TokenTTL, r.config.TokenTTL)
	tx.Append(local.event(eventRestored, r.identity.Issuer, fmt.Sprintf("from the list of version %d", list.Version)))
	return nil
}

func (r *Registry) checkSavedList(in Restoration) (*aip.List, error) {
	keys, ours := aip.KeySet{}, r.view().keys
	maps.Copy(keys, in.Keys)
	for _, key := range ours.all {
		// The backup's spare may have become active since.
		keys[key.Kid()] = aip.SigningKey{Public: key.Public, Purpose: key.Purpose, Status: aip.StatusActive}
		if key.Status == aip.StatusRevoked {
			keys[key.Kid()] = aip.SigningKey{Purpose: key.Purpose, Status: key.Status}
		}
	}
	list, err := aip.Trust{Keys: keys}.VerifyList(in.List, r.clock.Now())
	switch {
	case errors.Is(err, aip.KeyUnknown):
		return nil, invalid("the list is signed by a key that the backup does not know: give the JWKS that was saved with the list, with --jwks")
	case err != nil && !errors.Is(err, aip.ListExpired):
		return nil, invalid("the list is refused: %v", err)
	case list.Since != nil:
		return nil, invalid("the file is a delta: give a full list, as `registryctl revocations export` saves it")
	case list.Issuer != r.identity.Issuer:
		return nil, invalid("the list is from the issuer %q, and this registry is %q", list.Issuer, r.identity.Issuer)
	}
	// Two registries may have one issuer name, as production and its staging copy do.
	related := func(key *store.SigningKey) bool {
		_, shared := in.Keys[key.Kid()]
		return shared || slices.ContainsFunc(list.Keys, func(e aip.Entry) bool { return e.Kid == key.Kid() })
	}
	if in.Keys != nil && ours.find(related) == nil {
		return nil, invalid("the JWKS and the list name none of the backup's keys, so they seem to be another registry's: " +
			"check the files, or if every key has been retired since, add an entry from an older JWKS to this one")
	}
	return list, nil
}

func (r *Registry) restoreEntries(tx *store.Tx, batch []aip.Revocation) error {
	entries := make([]store.Revocation, 0, len(batch))
	tokensUntil, err := coverTokens(tx)
	if err != nil {
		return err
	}
	for _, saved := range batch {
		entry := store.Revocation{Revocation: saved, Listed: true}
		agentID := saved.ID
		switch saved.List {
		case aip.RevokedTokens, aip.RevokedSessions:
			entry.NeededUntil = tokensUntil
		case aip.RevokedAgentKeys:
			claim, err := tx.Claim(saved.ID)
			if err != nil && !errors.Is(err, store.ErrNotFound) {
				return err
			}
			agentID = claim.AgentID
			fallthrough
		case aip.RevokedAgents, aip.SupersededAIDs:
			a, err := tx.Agent(agentID)
			if errors.Is(err, store.ErrNotFound) { // registered after the backup: the entry alone keeps it out
				a = &store.Agent{}
				if err := r.barLostAgent(tx, saved, entries); err != nil {
					return err
				}
			} else if err != nil {
				return err
			} else if keep, err := r.restoreAgent(tx, a, saved); err != nil {
				return err
			} else if !keep {
				continue
			}
			entry.NeededUntil = coverAIDs(tx, a)
		}
		entries = append(entries, entry)
	}
	tx.SaveRevocations(entries...)
	return nil
}

// barLostAgent revokes an agent that the list names only as corrected. Registered anew, its id would get a
// revision that is superseded already. unsaved holds the entries that this transaction has yet to write.
func (r *Registry) barLostAgent(tx *store.Tx, saved aip.Revocation, unsaved []store.Revocation) error {
	id := aip.EntryID{List: aip.RevokedAgents, ID: saved.ID}
	if saved.List != aip.SupersededAIDs || slices.ContainsFunc(unsaved, func(e store.Revocation) bool { return e.Fold() == id.Fold() }) {
		return nil
	}
	if _, err := tx.Revocation(id); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	tx.SaveRevocations(listed(tx, id, reasonLost, coverAIDs(tx, &store.Agent{})))
	tx.Append(local.event(EventAgentRevoked, id.ID, reasonLost))
	return nil
}

// restoreAgent brings a row in line with a saved entry, and reports whether that entry should stand.
// It does not where the backup knows better: the saved list may be the older of the two.
func (r *Registry) restoreAgent(tx *store.Tx, a *store.Agent, saved aip.Revocation) (keep bool, err error) {
	switch {
	case saved.List == aip.RevokedAgents && saved.Reason != aip.ReasonSuspended:
		_, err := r.revokeAgents(tx, local, saved.Reason, a)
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
		a.Revision, a.Held = max(a.Revision, saved.BelowRevision), true
	default:
		if err := restoreKey(tx, a, saved); err != nil {
			return false, err
		}
	}
	if err := r.settleSuspension(tx, local, a, "restored: the saved list has it under "+string(saved.List)); err != nil {
		return false, err
	}
	tx.SaveAgents(a)
	return true, nil
}

func finishRestore(tx *store.Tx, keepCredentials bool, out *Restored) error {
	identity, err := tx.Identity()
	if err != nil {
		return err
	}
	identity.LogOrigin, out.Version = out.LogOrigin, tx.Head.ListVersion
	tx.SaveIdentity(identity)
	tx.RestartLog()
	tx.MarkFitToServe()
	if keepCredentials {
		return nil
	}
	credentials, err := tx.UnrevokedCredentials("")
	for _, c := range credentials {
		revokeCredential(tx, local, c)
	}
	out.Admin = addCredential(tx, local, api.Grant{Name: "admin after restore", Role: api.RoleAdmin}).Secret
	return err
}
