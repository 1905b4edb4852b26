package agents

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/internal/recent"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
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

// checkedBytes bounds one generation of remembered Claims, by the length of their AIDs: some 30,000 agents.
const checkedBytes = 16 << 20

// Claims are what tokens and certificates take from an agent's AID.
type Claims struct {
	Key                aip.PublicKey
	Revision           int64
	Workload, Operator string
	Capabilities       []string
	ExpiresAt          time.Time
}

// hashRow covers all of a row that storedAID reads.
func hashRow(a *store.Agent) recent.Key {
	key := a.Key()
	row := make([]byte, 0, 2048)
	for _, field := range []string{a.ID, key.Thumbprint, key.PublicKey.Kty, key.PublicKey.Crv, key.PublicKey.X, key.PublicKey.Y} {
		row = binary.AppendUvarint(row, uint64(len(field)))
		row = append(row, field...)
	}
	return sha256.Sum256(append(row, a.AID...))
}

// Claims reads an AID that passes storedAID. An agent asks for many tokens with one AID, so the same row is checked only once.
func (s *Service) Claims(a *store.Agent) (Claims, error) {
	row := hashRow(a)
	known := s.checked.Get(row)
	if known == nil {
		aid, err := storedAID(s.View().Keys, a)
		if err != nil {
			return Claims{}, err
		}
		known = &Claims{Revision: aid.Revision, Workload: aid.Workload, Operator: aid.Operator,
			Capabilities: aid.Capabilities, ExpiresAt: aid.ExpiresAt}
		if known.Key, err = aid.Key(); err != nil {
			return Claims{}, err
		}
		s.checked.Put(row, known, len(a.AID), checkedBytes)
	}
	claims := *known
	claims.Capabilities = slices.Clone(known.Capabilities)
	return claims, nil
}

// publicKey returns one of a's keys. Checking that a key is on its curve is costly, and Claims may have done so.
func (s *Service) publicKey(a *store.Agent, key *api.AgentKey) (aip.PublicKey, error) {
	if known := s.checked.Get(hashRow(a)); known != nil && known.Key.JWK() == key.PublicKey {
		return known.Key, nil
	}
	return key.PublicKey.PublicKey()
}
