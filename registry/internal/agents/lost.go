package agents

import (
	"errors"
	"regexp"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// thumbprintForm matches a SHA-256 hash in base64url.
var thumbprintForm = regexp.MustCompile(`^[\w-]{42}[AEIMQUYcgkosw048]$`)

// RevokeLost revokes an agent or an agent's key that a restore may have lost, and reports whether id is one.
// There is no row to change: the entry alone keeps it out, and bars it from registering even after it leaves the list.
func (s *Service) RevokeLost(tx *store.Tx, actor journal.Actor, id aip.EntryID, reason string) (bool, error) {
	// Never restored. The horizon alone would not tell: it starts at the database's clock, which may be ahead of ours.
	if tx.Head.RevisionFloor == 0 {
		return false, nil
	}
	if unknown, err := s.isUnknown(tx, id); err != nil || !unknown {
		return false, err
	}
	switch known, err := tx.Revocation(id); {
	case errors.Is(err, store.ErrNotFound):
		if !tx.Now.Before(tx.Head.LostHorizon) {
			return false, nil
		}
	case err != nil:
		return false, err
	case known.Reason != aip.ReasonSuspended: // a suspension from the saved list gives way to the revocation
		return true, nil
	}
	event := journal.EventAgentRevoked
	if id.List == aip.RevokedAgentKeys {
		event = journal.EventAgentKeyRevoked
	}
	tx.SaveRevocations(journal.NewEntry(tx, id, reason, revocations.CoverAIDs(tx, &store.Agent{})))
	tx.Append(actor.Event(event, id.ID, reason))
	return true, nil
}

// isUnknown reports whether id could be an agent's or an agent's key's, and names nothing in the database.
func (s *Service) isUnknown(tx *store.Tx, id aip.EntryID) (bool, error) {
	var err error
	switch {
	case id.List == aip.RevokedAgents && aip.ValidAgentID(id.ID):
		_, err = tx.Agent(id.ID)
	case id.List == aip.RevokedAgentKeys && thumbprintForm.MatchString(id.ID):
		// To list a signing key or a user's key here would report success, and leave it trusted.
		if s.View().Keys.Find(func(key *store.SigningKey) bool { return key.Public.Thumbprint() == id.ID }) != nil {
			return false, nil
		}
		if _, err = tx.Claim(id.ID); errors.Is(err, store.ErrNotFound) {
			_, err = tx.User(id.ID, "")
		}
	}
	if errors.Is(err, store.ErrNotFound) {
		return true, nil
	}
	return false, err
}
