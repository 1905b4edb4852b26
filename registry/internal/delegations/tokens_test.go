package delegations_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

// yieldsNoToken demands that a token request under the document is an invalid_grant, for that reason.
func yieldsNoToken(r *coretest.Replica, bot coretest.Holder, document, reason string) {
	r.T.Helper()
	r.Refused(coretest.Err(r.AskToken(bot, coretest.Under(document))), registry.Invalid, "invalid_grant", reason)
}

func TestDelegatedTokens(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	user := r.NewUser("User@example.com")
	bot := r.NewAgent("bot", "payments:*", "data:read:profile", "admin")
	granting := func(scope ...string) func(*aaip.Grant) { return func(g *aaip.Grant) { g.Scope = scope } }
	wide := coretest.Under(r.Delegation(user.Holder, fiftyDollars, withID("del_1"), issuedBy("user@example.com"),
		granting("payments:send", "data:*", "email:send")))
	token := r.Token(bot, wide)

	r.Run("a token names the user, and has the scope that both grant", func(r *coretest.Replica) {
		claims := r.Claims(token)
		r.Is("scope", claims.Scope, "data:read:profile payments:send")
		r.Is("user", []string{claims.User.UserID, claims.User.UserRef, claims.User.AuthMethod, claims.User.DelegationID},
			[]string{user.ID, user.Ref, "aaip", "del_1"})
		narrow, err := r.AskToken(bot, wide, coretest.Scoped("payments:send"))
		r.OK(err)
		r.Is("a narrower scope", narrow.Scope, "payments:send")
		for _, scope := range []string{"admin", "email:send", "payments:*", "data:*"} {
			r.Refused(coretest.Err(r.AskToken(bot, wide, coretest.Scoped(scope))), registry.Invalid, "invalid_scope")
		}
		_, err = r.AskToken(bot, coretest.Under(r.Delegation(user.Holder, "", granting("email:send"))))
		r.Refused(err, registry.Invalid, "invalid_scope", "none of")
	})
	for name, document := range map[string]string{
		"an enrolled name with another key": r.Delegation(coretest.NewHolder(user.ID), ""),
		"an enrolled key with another name": r.Delegation(user.Holder, "", issuedBy("other@example.com")),
		"another user's name":               r.Delegation(user.Holder, "", issuedBy(r.NewUser("boss@example.com").ID)),
		"a stranger":                        r.Delegation(coretest.NewHolder("stranger@example.com"), ""),
		"to another agent":                  r.Delegation(user.Holder, "", func(g *aaip.Grant) { g.Subject.ID = "other-bot" }),
	} {
		r.Run(name, func(r *coretest.Replica) { yieldsNoToken(r, bot, document, "IDENTITY_VERIFICATION_FAILED") })
	}
	r.Run("a document that no token can carry", func(r *coretest.Replica) {
		yieldsNoToken(r, bot, "delegation.json", "INVALID_DELEGATION")
		yieldsNoToken(r, bot, r.Delegation(user.Holder, `{"note":"`+strings.Repeat("x", 4096)+`"}`), "4 KiB")
	})
	r.Run("an action is held to the token's constraints", func(r *coretest.Replica) {
		pay := func(amount aaip.Amount) (api.Verdict, error) {
			presented := api.Verify{Token: token, Audience: coretest.Audience, Reuse: true}
			return r.VerifyAction(t.Context(), api.VerifyAction{Verify: presented, Request: &aaip.Action{Amount: amount, Currency: "USD"}})
		}
		for amount, want := range map[aaip.Amount]string{"49.99": "[true ]", "50.01": "[false constraint_violated]"} {
			verdict, err := pay(amount)
			r.OK(err)
			r.Is(string(amount), []any{verdict.Valid, verdict.Error}, want)
		}
		r.Refused(coretest.Err(pay("-1")), registry.Invalid, "invalid_request", "request.amount")
		_, err := r.VerifyAction(t.Context(), api.VerifyAction{Verify: api.Verify{AID: bot.Record.AID}, Request: &aaip.Action{}})
		r.Refused(err, registry.Invalid, "invalid_request", "goes with a token")
	})
	r.Run("a token lies within its delegation and its window", func(r *coretest.Replica) {
		start := r.Now().UTC().Add(10 * time.Minute).Truncate(time.Second)
		end := start.Add(4 * time.Minute)
		windowed := r.Delegation(user.Holder, fmt.Sprintf(`{"time_window":{"start":%q,"end":%q}}`, start.Format(time.RFC3339),
			end.Add(time.Second/2).In(time.FixedZone("", 7200)).Format(time.RFC3339Nano)))
		yieldsNoToken(r, bot, windowed, "window opens")
		r.Pass(10 * time.Minute)
		r.Is("the window's end", r.Claims(r.Token(bot, coretest.Under(windowed))).ExpiresAt, end)
		brief := r.Delegation(user.Holder, "", func(g *aaip.Grant) { g.ExpiresAt = end })
		r.Is("the expiry", r.Claims(r.Token(bot, coretest.Under(brief))).ExpiresAt, end)
		r.Pass(5 * time.Minute)
		yieldsNoToken(r, bot, windowed, "window closed")
	})
}
