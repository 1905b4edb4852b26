package revocations_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAnEntryOutlastsTheSkew(t *testing.T) {
	t.Parallel()
	now := time.Now()
	r := coretest.New(t, func(o *coretest.Options) {
		o.TokenTTL = 5 * time.Second
		o.RevocationsTTL = time.Second
		o.Now = func() time.Time { return now }
	})
	token := r.Claims(r.Token(r.NewAgent("agent")))
	r.End(api.RevokeToken, token.Nonce)
	var leaves time.Time
	r.OK(r.DB().QueryRow(t.Context(), `SELECT needed_until FROM revocations`).Scan(&leaves))
	r.Is("it stays for a replica 30 s ahead and a verifier 30 s behind", leaves.Sub(token.ExpiresAt) >= time.Minute, true)
}

func TestEntriesLeaveTheListAndAreRemembered(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, coretest.AIDLife(coretest.Day))
	agent, revoked, paused := r.NewAgent("agent"), r.NewAgent("revoked"), r.NewAgent("paused")
	session := r.Claims(r.Token(agent)).SessionID
	r.End(api.RevokeSession, session)
	first := r.End(api.RevokeAgent, revoked.ID)
	version := r.End(api.RevokeAgentKey, paused.Thumbprint()).Version
	r.Pause(paused.ID)

	r.Pass(12 * time.Minute)
	r.Is("the session's entry", r.Listed(aip.RevokedSessions, session), "")
	r.Is("removed", r.List(version).Removed.Sessions[0].SessionID, session)
	r.Is("agents that stay", len(r.List(registry.FullList).Agents), 2)
	r.Refused(coretest.Err(r.AskToken(agent, coretest.InSession(session))), registry.Invalid, "invalid_grant", "session_revoked")

	r.Pass(coretest.Day)
	r.Is("entries", r.Totals().Revocations, 0)
	r.Is("verdict", r.JudgeAID(revoked.Record.AID), "aid_expired")
	r.Is("a repeat's time", r.End(api.RevokeAgent, revoked.ID).RevokedAt, first.RevokedAt)
	r.Refused(r.TryRegister(r.Admin, coretest.NewHolder(revoked.ID).Registration()), registry.Conflict, "agent_id_taken")
	r.Refused(r.TryRegister(r.Admin, api.Registration{AgentID: "new", PublicKey: paused.PEM()}), registry.Conflict, "key_taken")

	// A new AID brings a suspended agent back on to the list.
	record := r.Got(r.SetKey(coretest.NewHolder(paused.ID), nil))
	r.Is("verdict", r.JudgeAID(record.AID), "agent_revoked")
}

// A stream outlasts its token, and ends only if its verifier sees the entry or has no valid list.
func TestAnEntryOutlastsTheListsThatLackIt(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, coretest.AIDLife(2*time.Minute))
	bot := r.NewAgent("bot")
	token := r.Token(bot)
	claims := r.Claims(token)
	r.NewAgent("expired")
	r.Pass(time.Minute)
	r.Done(r.RenewAs(bot))
	r.Pass(110 * time.Second)

	lacking := r.List(registry.FullList)
	own := registry.TokenRevocation{Assertion: r.Assertion(bot, registry.RevokeTokenRoute, ""), Token: token}
	r.OK(r.RevokeToken(t.Context(), registry.Actor{}, own))
	r.End(api.RevokeSession, claims.SessionID)
	r.End(api.RevokeAgent, "expired")
	r.Pass(lacking.ExpiresAt.Sub(r.Now()) + 30*time.Second) // a verifier's clock may be behind
	r.Is("entries when that list has expired", r.Totals().Revocations, 3)
	r.Pass(5 * time.Minute)
	r.Is("entries later", r.Totals().Revocations, 0)
}
