package agents_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func keyStates(r *coretest.Replica, id string) (states []aip.KeyStatus) {
	for _, key := range r.Record(id).KeyHistory {
		states = append(states, key.Status)
	}
	return states
}

func TestRotatingAnAgentsKey(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)

	r.Run("it needs both keys", func(r *coretest.Replica) {
		old, next, thief := r.NewAgent("both"), coretest.NewHolder("both"), coretest.NewHolder("both")
		const route = "/v1/agents/both/rotate-key"
		actor := r.Actor(r.Assertion(old, route, next.Thumbprint()))
		rotate := func(to coretest.Holder, proof string) (api.Agent, error) {
			return r.RotateAgentKey(t.Context(), actor, old.ID, api.KeyRotation{NewPublicKey: to.PEM(), Proof: proof})
		}
		r.Refused(coretest.Err(rotate(thief, r.Assertion(thief, route, ""))), registry.Unauthenticated, "invalid_assertion", "new_jkt")
		r.Refused(coretest.Err(rotate(next, "")), registry.Invalid, "proof_required")
		r.Refused(coretest.Err(rotate(next, r.Assertion(old, route, ""))), registry.Invalid, "invalid_proof")
		r.Refused(coretest.Err(r.RotateAs(thief, next)), registry.Unauthenticated, "invalid_assertion")
		taken := r.NewAgent("owner")
		taken.ID = old.ID
		r.Refused(coretest.Err(r.RotateAs(old, taken)), registry.Conflict, "key_taken")
		proof := r.Assertion(next, route, "")
		first := r.Got(rotate(next, proof))
		r.Is("a repeat", r.Got(rotate(next, proof)), first)
	})
	r.Run("the old key verifies for an hour, and gets nothing new", func(r *coretest.Replica) {
		old, next := r.NewAgent("hour"), coretest.NewHolder("hour", aip.P256)
		aid, err := aip.ParseAID(r.Got(r.RotateAs(old, next)).AID)
		r.OK(err)
		r.Is("algorithm", aid.KeyAlgorithm, "ecdsa-p256")
		r.Refused(coretest.Err(r.AskToken(old)), registry.Unauthenticated, "invalid_assertion")
		r.Refused(coretest.Err(r.RenewAs(old)), registry.Unauthenticated, "invalid_assertion")
		r.Refused(coretest.Err(r.RotateAs(old, coretest.NewHolder(old.ID))), registry.Unauthenticated, "invalid_assertion")
		r.Refused(coretest.Err(r.RotateAs(next, old)), registry.Conflict, "key_taken")
		r.Pass(55 * time.Minute)
		r.Is("verdict", r.JudgeAID(old.Record.AID), "valid")
		r.Pass(5 * time.Minute)
		r.Is("the old key's entry", r.Listed(aip.RevokedAgentKeys, old.Thumbprint()), "key_rotated")
		r.Is("verdicts", []string{r.JudgeAID(old.Record.AID), r.JudgeToken(r.Token(next))}, "[key_revoked valid]")
		r.Is("keys", keyStates(r, old.ID), "[retired active]")
	})
}
