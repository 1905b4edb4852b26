package tokens

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// session starts a session, or continues the one asked for if it is this agent's and was never revoked.
func (s *Service) session(ctx context.Context, agentID, asked string) (string, error) {
	var random [8]byte
	if asked == "" {
		rand.Read(random[:])
		return s.sessionID(agentID, random), nil
	}
	asked = strings.ToLower(asked)
	given, _ := hex.DecodeString(strings.ReplaceAll(asked, "-", "")) // a malformed id fails the comparison
	copy(random[:], given)
	if !hmac.Equal([]byte(asked), []byte(s.sessionID(agentID, random))) {
		return "", refusal.New(refusal.Invalid, "invalid_grant", "session_id is not a session of this agent: leave it out to start one")
	}
	remembered, err := s.Store.Remembered(ctx, asked)
	if _, revoked := remembered.Find(aip.EntryID{List: aip.RevokedSessions, ID: asked}); revoked {
		return "", refusal.New(refusal.Invalid, "invalid_grant", "session_revoked: leave session_id out to start a new session")
	}
	return asked, err
}

// sessionID is a UUID v4 whose second half is a MAC of the first and the agent: whose it is needs no row.
func (s *Service) sessionID(agentID string, random [8]byte) string {
	random[6] = random[6]&0x0f | 0x40
	mac := hmac.New(sha256.New, s.Identity.SessionSecret)
	mac.Write(append(random[:], agentID...))
	tag := mac.Sum(nil)
	tag[0] = tag[0]&0x3f | 0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", random[:4], random[4:6], random[6:], tag[:2], tag[2:8])
}
