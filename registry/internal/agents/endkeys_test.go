package agents_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestEndingAgentsKeys(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)

	r.Run("revoking a key revokes those that it rotated to", func(r *coretest.Replica) {
		const id = "robbed"
		stolen := r.NewAgent(id)
		second, third, clean := coretest.NewHolder(id), coretest.NewHolder(id), coretest.NewHolder(id)
		r.Done(r.RotateAs(stolen, second))
		r.Done(r.RotateAs(second, third))
		token := r.Token(third)
		r.End(api.RevokeAgentKey, stolen.Thumbprint())
		r.Is("keys", keyStates(r, id), "[revoked revoked revoked]")
		r.Is("status", r.Record(id).Status, api.AgentSuspended)
		r.Refused(coretest.Err(r.AskToken(third)), registry.Unauthenticated, "invalid_client")
		r.Refused(coretest.Err(r.RotateAs(third, clean)), registry.Forbidden, "agent_suspended")
		r.Refused(coretest.Err(r.Reinstate(ctx, r.Admin, id, "")), registry.Conflict, "key_revoked")
		r.Refused(coretest.Err(r.SetKey(third, nil)), registry.Conflict, "key_taken")
		r.Done(r.SetKey(clean, nil))
		r.End(api.RevokeAgentKey, stolen.Thumbprint()) // a repeat must spare the admin's key
		r.Is("verdicts", []string{r.JudgeToken(token), r.JudgeToken(r.Token(clean))}, "[key_revoked valid]")
		second.ID = "reborn"
		r.Refused(r.TryRegister(r.Admin, second.Registration()), registry.Conflict, "key_taken")
	})
	r.Run("revoking a key ends the one before", func(r *coretest.Replica) {
		first, second, third := r.NewAgent("chain"), coretest.NewHolder("chain"), coretest.NewHolder("chain")
		token := r.Token(first)
		r.Done(r.RotateAs(first, second))
		r.End(api.RevokeAgentKey, second.Thumbprint())
		r.Is("status", r.Got(r.SetKey(third, nil)).Status, api.AgentActive)
		r.Is("the first key's AID and token", []string{r.JudgeAID(first.Record.AID), r.JudgeToken(token)}, "[key_revoked key_revoked]")
		r.Is("the third key's token", r.JudgeToken(r.Token(third)), "valid")
		directory, err := r.KeyDirectory(ctx, "chain")
		r.OK(err)
		keys, err := json.Marshal(directory.Keys)
		r.OK(err)
		r.Is("the first key is in the directory", strings.Contains(string(keys), first.Thumbprint()), false)
	})
	r.Run("a suspended agent's old key does not come back", func(r *coretest.Replica) {
		old, next := r.NewAgent("paused"), coretest.NewHolder("paused")
		r.Pause(old.ID)
		r.Done(r.SetKey(next, nil))
		r.Resume(old.ID)
		r.Is("the old AID", r.JudgeAID(old.Record.AID), "key_revoked")
		r.End(api.RevokeAgentKey, old.Thumbprint())
		r.Done(r.AskToken(next))
	})
	r.Run("end_old_key", func(r *coretest.Replica) {
		first, second, third := r.NewAgent("asked"), coretest.NewHolder("asked"), coretest.NewHolder("asked")
		r.Done(r.SetKey(second, nil))
		r.Is("by default", r.JudgeAID(first.Record.AID), "valid")
		record := r.Got(r.SetKey(second, new(true)))
		r.Is("in a repeat", []string{r.JudgeAID(first.Record.AID), r.JudgeAID(record.AID)}, "[key_revoked valid]")

		const route = "/v1/agents/asked/rotate-key"
		req := api.KeyRotation{NewPublicKey: third.PEM(), Proof: r.Assertion(third, route, ""), EndOldKey: new(true)}
		_, err := r.RotateAgentKey(ctx, r.Actor(r.Assertion(second, route, third.Thumbprint())), first.ID, req)
		r.Refused(err, registry.Forbidden, "role_required", "is for admins")

		r.Pause(first.ID)
		r.Done(r.SetKey(third, new(false)))
		r.Resume(first.ID)
		r.Is("declined", r.JudgeAID(record.AID), "valid")
	})
}
