package agents_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestARepeatedRotationEndsLostKeysToo(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	robbed, clean := r.NewAgent("robbed"), coretest.NewHolder("robbed")
	dump := r.BackUp()
	stolen, err := r.RotateAs(robbed, coretest.NewHolder("robbed"))
	r.OK(err)
	r = r.Restored(dump)

	r.Done(r.SetKey(clean, nil))
	r.Is("before", r.JudgeAID(stolen.AID), "valid")
	ended, err := r.SetKey(clean, new(true))
	r.OK(err)
	r.Is("the lost AID, and the new one", []string{r.JudgeAID(stolen.AID), r.JudgeAID(ended.AID)}, "[aid_superseded valid]")
	again, err := r.SetKey(clean, new(true))
	r.OK(err)
	r.Is("a third time", string(again.AID), string(ended.AID))
}

func TestVouchingLeavesASuspension(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, func(o *coretest.Options) { o.AIDTTL = time.Hour })
	h := r.NewAgent("agent")
	dump := r.BackUp()
	r.Pass(50 * time.Minute)
	lost, err := r.RenewAs(h)
	r.OK(err)
	r.Pass(20 * time.Minute)
	r.Done(r.Suspend(t.Context(), r.Admin, h.ID, ""))
	r = r.Restored(dump)

	vouched, err := r.Reinstate(t.Context(), r.Admin, h.ID, "")
	r.OK(err)
	r.Is("once vouched for", []any{vouched.Unvouched, vouched.Status, r.JudgeAID(lost.AID)}, "[false suspended agent_revoked]")
	r.Done(r.SetKey(coretest.NewHolder(h.ID), nil))
	r.Done(r.Reinstate(t.Context(), r.Admin, h.ID, ""))
	r.Is("with a new key", []any{r.Record(h.ID).Status, r.JudgeAID(lost.AID)}, []any{api.AgentActive, "key_revoked"})
}

func TestAReplicaThatIsBehindLeavesAKeyItsHour(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	h := r.NewAgent("agent")
	r.Done(r.RotateAs(h, coretest.NewHolder(h.ID)))
	r.Pass(-10 * time.Minute)
	r.Is("the old AID", r.JudgeAID(h.Record.AID), "valid")
	r.Pass(-time.Hour) // or its clock was far ahead at the rotation
	r.Is("the old AID", r.JudgeAID(h.Record.AID), "key_revoked")
}
