package signing

import (
	"context"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/store"
)

const reasonRestored = "restored from a backup"

// StartOver ends the signing life of every key in the backup, and makes new ones. Any of them may have
// been rotated, revoked or destroyed even after the list was saved, and verifiers let no key move backwards:
// only a key that none has seen is sure to be ahead of them all. jwks may be nil.
func (s *Service) StartOver(ctx context.Context, list *aip.List, jwks aip.KeySet) error {
	return s.changeKeys(ctx, journal.Local, func(c *keyChange) error { return c.startOver(list, jwks) })
}

func (c *keyChange) startOver(list *aip.List, jwks aip.KeySet) error {
	var saved aip.Revocations
	saved.Apply(list)
	for _, key := range c.keys.All {
		entry, revoked := saved.Find(aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()})
		_, published := jwks[key.Kid()]
		switch {
		case key.Status == aip.StatusRevoked:
		case revoked:
			c.move(&key, aip.StatusRevoked, entry.Reason)
		case key.Status == aip.StatusPending && key.Kid() != list.KeyID && !jwks[key.Kid()].Status.Verifies():
			c.move(&key, aip.StatusRetired, reasonRestored) // nothing shows that it ever signed
		case key.Status != aip.StatusRetired:
			// A key that is newer than the JWKS is missing from it too. The list's time is in whole seconds.
			withdrawn := jwks != nil && !published && key.CreatedAt.Before(list.IssuedAt.Add(time.Second))
			c.standDown(&key, withdrawn || key.Purpose == aip.PurposeLog)
		}
	}
	for _, purpose := range keyring.Rotating {
		active, err := c.generateAfter(c.keys.Spare(purpose))
		if err != nil {
			return err
		}
		c.addSpare(active)
		if err := c.promote(active); err != nil {
			return err
		}
	}
	return c.addLogKey(c.keys.Active(aip.PurposeLog).Signer)
}

// standDown deprecates a key that may have signed since the backup. If it is to retire, a root's AIDs move first.
func (c *keyChange) standDown(key *store.SigningKey, retire bool) {
	if key.Status == aip.StatusPending {
		c.move(key, aip.StatusActive, reasonRestored)
	}
	if key.Status != aip.StatusDeprecated {
		c.then(func(tx *store.Tx) error {
			tx.Head.AIDHorizon = tx.Head.LostHorizon
			return nil
		})
		c.move(key, aip.StatusDeprecated, reasonRestored)
	}
	switch {
	case retire && key.Purpose != aip.PurposeRoot:
		c.move(key, aip.StatusRetired, reasonRestored)
	case retire && !key.Retiring:
		c.then(func(tx *store.Tx) error {
			key.Retiring = true
			tx.SaveKey(*key)
			tx.Append(c.actor.Event(journal.EventKeyRetiring, key.Kid(), reasonRestored))
			return nil
		})
	}
}
