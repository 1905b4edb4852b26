package agents

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// storedAID returns a row's AID if it is what the registry signed for that row, so that an edit is never endorsed.
func storedAID(keys *keyring.Ring, a *store.Agent) (*aip.AID, error) {
	if aid, err := aip.ParseAID(a.AID); err == nil && aid.AgentID == a.ID {
		root := keys.ByKid(aid.RegistryKeyID)
		key, err := a.Key().PublicKey.PublicKey()
		if err == nil && key.PEM() == aid.PublicKey && key.Thumbprint() == a.Key().Thumbprint &&
			root != nil && root.Purpose == aip.PurposeRoot && aid.CheckSignature(a.AID, root.Public) == nil {
			return aid, nil
		}
	}
	return nil, refusal.New(refusal.Conflict, "aid_damaged", "the stored AID of %s fails its signature check, so the database was edited: restore the row, or revoke the agent", a.ID)
}

// checkNotSuperseded refuses a revision that an admin corrected away, which an edit or a restore can leave in a row.
func checkNotSuperseded(tx *store.Tx, agentID string, revision int64) error {
	entry, err := tx.Revocation(aip.EntryID{List: aip.SupersededAIDs, ID: agentID})
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if revision < entry.BelowRevision {
		return refusal.New(refusal.Conflict, "aid_superseded", "the stored AID of %s was superseded: an admin must check it, and correct it with `registryctl agents update`", agentID)
	}
	return err
}

// checkedRows holds the hashes of rows that passed storedAID, since an agent asks for many tokens with one AID.
type checkedRows [1 << 16]atomic.Pointer[[sha256.Size]byte]

// CurrentAID is storedAID, without a second signature check for the same bytes.
func (s *Service) CurrentAID(a *store.Agent) (aid *aip.AID, err error) {
	key := a.Key()
	sum := sha256.Sum256(append(fmt.Appendf(make([]byte, 0, 2048), "%q%q%q", a.ID, key.Thumbprint, key.PublicKey), a.AID...))
	slot := &s.checked[binary.BigEndian.Uint16(sum[:])]
	if known := slot.Load(); known != nil && *known == sum {
		aid, err = aip.ParseAID(a.AID)
	} else if aid, err = storedAID(s.View().Keys, a); err == nil {
		slot.Store(new(sum))
	}
	return aid, err
}
