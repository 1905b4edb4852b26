package delegations_test

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aaip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
)

const fiftyDollars = `{"max_amount":{"currency":"USD","value":50}}`

func withID(id string) func(*aaip.Grant) { return func(g *aaip.Grant) { g.ID = id } }

func issuedBy(id string) func(*aaip.Grant) { return func(g *aaip.Grant) { g.Issuer.ID = id } }

// verify holds a document to the demands, if there are any.
func verify(r *coretest.Replica, document string, demands ...api.VerifyDelegation) (api.VerifiedDelegation, error) {
	req := append(demands, api.VerifyDelegation{})[0]
	req.Delegation = json.RawMessage(document)
	return r.VerifyDelegation(r.T.Context(), req)
}

// denied is Refused for AAIP's own refusals, which have a code and no kind.
func denied(r *coretest.Replica, err error, code aaip.Code) {
	r.T.Helper()
	if refusal, ok := errors.AsType[*aaip.Error](err); !ok || refusal.Code != code {
		r.T.Errorf("got %v, want %s", err, code)
	}
}

func TestVerifyingADelegation(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	user := r.NewUser("user@example.com")
	good := r.Delegation(user.Holder, fiftyDollars)

	r.Run("what passes", func(r *coretest.Replica) {
		verified, err := verify(r, good)
		r.OK(err)
		r.Is("valid, enrolled, checked", []bool{verified.Valid, verified.IssuerEnrolled, verified.RequestChecked}, "[true true false]")
		r.Is("the user", verified.UserRef, user.Ref)
		atTheLimit := &aaip.Action{Amount: "50.00", Currency: "USD"}
		verified, err = verify(r, good, api.VerifyDelegation{AgentID: "BOT", Scope: "payments:send", Request: atTheLimit})
		r.OK(err)
		r.Is("checked", verified.RequestChecked, true)
		verified, err = verify(r, r.Delegation(coretest.NewHolder("stranger@example.com"), ""))
		r.OK(err)
		r.Is("a stranger's", []any{verified.IssuerEnrolled, verified.UserRef}, "[false ]")
	})
	r.Run("what is refused", func(r *coretest.Replica) {
		for demand, code := range map[*api.VerifyDelegation]aaip.Code{
			{Request: &aaip.Action{Amount: "50.01", Currency: "USD"}}: aaip.ConstraintViolated,
			{Request: &aaip.Action{}}:                                 aaip.ConstraintViolated,
			{Scope: "payments:refund"}:                                aaip.ScopeInsufficient,
			{AgentID: "other"}:                                        aaip.IdentityVerificationFailed,
		} {
			denied(r, coretest.Err(verify(r, good, *demand)), code)
		}
		later := func(g *aaip.Grant) { g.NotBefore = r.Now().Add(30 * time.Minute) }
		for code, document := range map[aaip.Code]string{
			aaip.IdentityVerificationFailed: r.Delegation(coretest.NewHolder("USER@example.com"), ""),
			aaip.SignatureInvalid:           strings.Replace(good, `"value":50`, `"value":500`, 1),
			aaip.DelegationNotYetValid:      r.Delegation(user.Holder, "", later),
			aaip.InvalidDelegation:          strings.Replace(good, `"1.0"`, `"2.0"`, 1),
			aaip.MissingRequiredField:       "null",
		} {
			denied(r, coretest.Err(verify(r, document)), code)
		}
	})
	r.Run("an issuer is named as enrolled", func(r *coretest.Replica) {
		for enrolled, claimed := range map[string]string{"did:example:aBc": "did:example:Abc", "adm\u0130n@example.com": "admin@example.com"} {
			verified, err := verify(r, r.Delegation(r.NewUser(enrolled).Holder, "", issuedBy(claimed)))
			r.OK(err)
			r.Is("the issuer", verified.Issuer.ID, enrolled)
		}
	})
	r.Run("it keeps its spelling", func(r *coretest.Replica) {
		const constraints = `{"max_amount":{"currency":"USD","value":1000.0}}`
		unsigned, err := strictjson.SortedWithout([]byte(strings.Replace(good, `"value":50`, `"value":1000.0`, 1)), "signature")
		r.OK(err)
		document := fmt.Sprintf("{\r\n  \"signature\": \"%x\", %s", ed25519.Sign(user.Key.(ed25519.PrivateKey), unsigned), unsigned[1:])
		asString, _ := json.Marshal(document)
		for _, form := range []string{document, string(asString)} {
			verified, err := verify(r, form)
			r.OK(err)
			r.Is("constraints", string(verified.Constraints), constraints)
		}
		token := r.Token(r.NewAgent("bot", "*"), coretest.Under(document))
		r.Is("the token's constraints", string(r.Claims(token).Constraints), constraints)
	})
	r.Run("expiry", func(r *coretest.Replica) {
		r.Pass(time.Hour)
		denied(r, coretest.Err(verify(r, good)), aaip.DelegationExpired)
	})
}
