package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// versionLeap takes the list past what verifiers may hold, which can be newer than the saved list.
const versionLeap = 1_000_000

// Restoration is what Restore needs besides the restored database.
type Restoration struct {
	List            []byte     // a full signed list, saved after the backup; it may have expired
	Keys            aip.KeySet // for a list signed by a root that is newer than the backup
	KeepCredentials bool
}

// Restored reports a Restore.
type Restored struct {
	Entries   int
	Version   int64
	LogOrigin string
	Admin     string // the new admin credential, unless the old ones were kept
}

// Restore makes a database from a backup safe to serve. No replica may be running. If it fails, running it again is safe.
func (r *Registry) Restore(ctx context.Context, in Restoration) (out Restored, err error) {
	list, err := r.checkSavedList(in)
	if err != nil {
		return out, err
	}
	err = r.commit(ctx, local, func(tx *store.Tx) error {
		tx.Head.ListVersion = max(tx.Head.ListVersion, list.Version) + versionLeap
		tx.Head.LostHorizon = later(tx.Head.LostHorizon, tx.Now.Add(r.config.AIDTTL))
		tx.Head.AIDHorizon = later(tx.Head.AIDHorizon, tx.Head.LostHorizon)
		tx.Append(local.event(eventRestored, r.identity.Issuer, fmt.Sprintf("from the list of version %d", list.Version)))
		return nil
	})
	if err != nil {
		return out, err
	}
	entries := slices.Collect(list.All())
	for batch := range slices.Chunk(entries, listBatch/4) {
		if err := r.commit(ctx, local, func(tx *store.Tx) error { return r.restoreEntries(tx, batch) }); err != nil {
			return out, err
		}
	}
	if err := r.restoreKeys(ctx, list); err != nil {
		return out, err
	}
	// The log forks at the backup, so it goes on under another name and key.
	out = Restored{Entries: len(entries), LogOrigin: newLogOrigin(r.identity.Issuer)}
	err = r.changeKeys(ctx, local, func(c *keyChange) error {
		old := new(*c.keys.active(aip.PurposeLog))
		c.move(old, aip.StatusDeprecated, "")
		c.move(old, aip.StatusRetired, "restored from a backup")
		c.then(func(tx *store.Tx) error { return finishRestore(tx, in.KeepCredentials, &out) })
		return c.addLogKey(old.Signer)
	})
	return out, err
}

func (r *Registry) checkSavedList(in Restoration) (*aip.List, error) {
	keys := aip.KeySet{}
	maps.Copy(keys, in.Keys)
	for _, key := range r.view().keys.all {
		// The backup's spare may have become active since.
		keys[key.Kid()] = aip.SigningKey{Public: key.Public, Purpose: key.Purpose, Status: aip.StatusActive}
		if key.Status == aip.StatusRevoked {
			delete(keys, key.Kid())
		}
	}
	list, err := aip.Trust{Keys: keys}.VerifyList(in.List, r.config.Now())
	switch {
	case errors.Is(err, aip.KeyUnknown):
		return nil, invalid("the list is signed by a key that the backup does not trust: give a JWKS saved with the list, with --jwks")
	case err != nil && !errors.Is(err, aip.ListExpired):
		return nil, invalid("the list is refused: %v", err)
	case list.Since != nil:
		return nil, invalid("the file is a delta: give a full list, as `registryctl revocations export` saves it")
	case list.Issuer != r.identity.Issuer:
		return nil, invalid("the list is from the issuer %q, and this registry is %q", list.Issuer, r.identity.Issuer)
	}
	return list, nil
}

func (r *Registry) restoreEntries(tx *store.Tx, batch []aip.Revocation) error {
	entries := make([]store.Revocation, 0, len(batch))
	for _, saved := range batch {
		entry := store.Revocation{Revocation: saved, Listed: true, NeededUntil: r.cover(tx, saved.List)}
		agentID := saved.ID
		switch saved.List {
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
			} else if err != nil {
				return err
			} else if keep, err := r.restoreAgent(tx, a, saved); err != nil {
				return err
			} else if !keep {
				continue
			}
			entry.NeededUntil = r.coverAIDs(tx, a)
		}
		entries = append(entries, entry)
	}
	tx.SaveRevocations(entries...)
	return nil
}

// restoreAgent brings a row in line with a saved entry, and reports whether that entry should stand.
// It does not where the backup knows better: the saved list may be the older of the two.
func (r *Registry) restoreAgent(tx *store.Tx, a *store.Agent, saved aip.Revocation) (keep bool, err error) {
	switch {
	case saved.List == aip.RevokedAgents && saved.Reason != aip.ReasonSuspended:
		r.revokeAgents(tx, local, saved.Reason, a)
		return true, nil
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
		for i := range a.Keys {
			if key := &a.Keys[i]; key.Thumbprint == saved.ID && key.Status.Verifies() {
				key.Status, key.RevokedAt = aip.StatusRevoked, saved.RevokedAt
			}
		}
		setKeyDeadline(a)
	}
	if err := r.settleSuspension(tx, local, a, "restored"); err != nil {
		return false, err
	}
	tx.SaveAgents(a)
	return true, nil
}

// restoreKeys replaces the signing keys that were revoked since the backup, or destroyed on the token.
func (r *Registry) restoreKeys(ctx context.Context, list *aip.List) error {
	var revoked aip.Revocations
	revoked.Apply(list)
	// Spares first, so that no bad one is promoted.
	for _, status := range []aip.KeyStatus{aip.StatusPending, aip.StatusActive, aip.StatusDeprecated, aip.StatusRetired} {
		for _, key := range r.view().keys.all {
			if key.Status != status || key.Purpose == aip.PurposeLog {
				continue
			}
			var err error
			if entry, ok := revoked.Find(aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()}); ok {
				_, err = r.RevokeKey(ctx, local, api.RevokeKey{Kid: key.Kid(), Reason: entry.Reason})
			} else if status == aip.StatusPending || status == aip.StatusActive {
				err = r.replaceIfDestroyed(ctx, &key)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Registry) replaceIfDestroyed(ctx context.Context, key *store.SigningKey) (err error) {
	switch _, err = r.open(ctx, key); {
	case !errors.Is(err, hsm.ErrKeyMissing):
	case key.Status == aip.StatusPending:
		_, err = r.PrepareKey(ctx, local, api.PrepareKey{Purpose: key.Purpose})
	default:
		_, err = r.RotateKey(ctx, local, api.RotateKey{Purpose: key.Purpose, Force: true})
	}
	return err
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
