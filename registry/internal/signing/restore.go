package signing

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

const reasonRestored = "restored from a backup"

// StartOver ends the signing life of every key in the backup, and makes new ones. Any of them may have
// been rotated, revoked or destroyed even after the list was saved, and verifiers let no key move backwards:
// only a key that none has seen is sure to be ahead of them all. The exception is an adopted key that
// the operator names, and so vouches for. jwks may be nil. NamedKeys.CheckRestore comes first.
func (s *Service) StartOver(ctx context.Context, list *aip.List, jwks aip.KeySet) error {
	return s.changeKeys(ctx, journal.Local, func(c *keyChange) error { return c.startOver(list, jwks) })
}

func (c *keyChange) startOver(list *aip.List, jwks aip.KeySet) error {
	var saved aip.Revocations
	saved.Apply(list)
	c.offToken = c.s.Token == nil && c.s.NewKeySigner == api.SignerSoftware // the token is lost as well
	for _, key := range c.keys.All {
		entry, revoked := saved.Find(aip.EntryID{List: aip.RevokedKeys, ID: key.Kid()})
		switch {
		case key.Purpose == aip.PurposeX509 && c.s.Named.keeps(&key):
			if err := c.renameCA(key, reasonRestored); err != nil {
				return err
			}
		case key.Status == aip.StatusRevoked, c.s.Named.keeps(&key):
		case revoked:
			c.move(&key, aip.StatusRevoked, entry.Reason)
		case key.Status == aip.StatusPending && key.Kid() != list.KeyID && !jwks[key.Kid()].Status.Verifies():
			c.move(&key, aip.StatusRetired, reasonRestored) // nothing shows that it ever signed
		case key.Status != aip.StatusRetired:
			// A CA retires because its CRL could not list the certificates that the backup lacks.
			c.standDown(&key, withdrawn(&key, list, jwks) || key.Purpose == aip.PurposeLog || key.Purpose == aip.PurposeX509)
		}
	}
	for _, purpose := range c.toFill() {
		if err := c.fill(purpose, c.successorOf(c.keys.Spare(purpose)), c.s.cacheLife()); err != nil {
			return err
		}
	}
	if len(c.s.Named[aip.PurposeRoot]) > 0 {
		c.then(coverLostAIDs)
	}
	signer := c.keys.Active(aip.PurposeLog).Signer
	if c.offToken {
		signer = api.SignerSoftware
	}
	return c.addLogKey(signer)
}

// coverLostAIDs keeps the active root published for the AIDs that it may have signed, and that the backup lacks.
func coverLostAIDs(tx *store.Tx) error {
	tx.Head.AIDHorizon = tx.Head.LostHorizon
	return nil
}

// withdrawn reports whether a key of the backup had left the JWKS when that was saved.
func withdrawn(key *store.SigningKey, list *aip.List, jwks aip.KeySet) bool {
	_, published := jwks[key.Kid()]
	// A key that is newer than the JWKS is missing from it too. The list's time is in whole seconds.
	return jwks != nil && key.Purpose != aip.PurposeX509 && !published && key.CreatedAt.Before(list.IssuedAt.Add(time.Second))
}

// CheckRestore refuses to replace an adopted key unasked, and to go on with one that the saved files show has moved on.
func (n NamedKeys) CheckRestore(keys *keyring.Ring, list *aip.List, jwks aip.KeySet, newKeys bool) error {
	if err := n.check(); err != nil {
		return err
	}
	for _, purpose := range keyring.Rotating {
		var flags []string
		for _, key := range keys.Adopted(purpose) {
			flags = append(flags, fmt.Sprintf("--%s-key '%s'", purpose, key.ID))
		}
		if len(flags) > 0 && len(n[purpose]) == 0 && !newKeys {
			return refusal.Invalidf("the backup has an adopted %s key, and a restore cannot tell whether that was rotated or revoked after the list was saved. "+
				"If it was not, go on with it: %s. Or name the key that followed it, or a new one, or give --new-keys to have the registry make one",
				purpose, strings.Join(flags, " "))
		}
		for place, named := range n[purpose] {
			if fate := fateOf(keys, named.Public.Thumbprint(), place == 0, list, jwks); fate != "" {
				return refusal.Invalidf("--%s-key names %s, which the saved files show as %s, and a key never goes back: name the key that followed it, or a new one",
					purpose, named.ID, fate)
			}
		}
	}
	return nil
}

// fateOf returns the state that keeps a key from being active, or from being the spare. It is empty if nothing shows one.
func fateOf(keys *keyring.Ring, kid string, toBeActive bool, list *aip.List, jwks aip.KeySet) aip.KeyStatus {
	var saved aip.Revocations
	saved.Apply(list)
	_, revoked := saved.Find(aip.EntryID{List: aip.RevokedKeys, ID: kid})
	key, signer := keys.ByKid(kid), keys.ByKid(list.KeyID)
	switch {
	case revoked:
		return aip.StatusRevoked
	case key != nil && withdrawn(key, list, jwks):
		return aip.StatusRetired
	case jwks[kid].Status == aip.StatusDeprecated:
		return aip.StatusDeprecated
	case key != nil && signer != nil && key.Purpose == signer.Purpose && key.Serial < signer.Serial: // a later root signed the list
		return aip.StatusDeprecated
	case !toBeActive && (jwks[kid].Status == aip.StatusActive || kid == list.KeyID):
		return aip.StatusActive
	}
	return ""
}

// standDown deprecates a key that may have signed since the backup. If it is to retire, a root's AIDs move first.
func (c *keyChange) standDown(key *store.SigningKey, retire bool) {
	if key.Status == aip.StatusPending {
		c.move(key, aip.StatusActive, reasonRestored)
	}
	if key.Status != aip.StatusDeprecated {
		c.then(coverLostAIDs)
		c.move(key, aip.StatusDeprecated, reasonRestored)
	}
	switch {
	case retire && key.Purpose != aip.PurposeRoot:
		c.move(key, aip.StatusRetired, reasonRestored)
	case retire && !key.Retiring:
		c.startRetiring(key, reasonRestored)
	}
}
