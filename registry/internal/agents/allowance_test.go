package agents_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAnAgentCannotLoop(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	successes := func(ask func() error, code string) (n int) {
		for ; n < 100; n++ {
			if err := ask(); err != nil {
				r.Is("it says when to retry", r.Refused(err, registry.Conflict, code).RetryAt.IsZero(), false)
				break
			}
		}
		return n
	}
	h := r.NewAgent("restless")
	renew := func() error { return coretest.Err(r.RenewAs(h)) }
	rotate := func() error {
		next := coretest.NewHolder(h.ID)
		_, err := r.RotateAs(h, next)
		if err == nil {
			h = next
		}
		return err
	}
	r.Is("renewals at once", successes(renew, "too_many_renewals"), 60)
	r.Is("rotations at once", successes(rotate, "too_many_rotations"), 24)
	r.Done(r.Renew(t.Context(), r.Admin, h.ID))
	r.Pass(time.Hour)
	r.Is("retired keys", len(r.List(registry.FullList).AgentKeys), 24)
	r.Is("renewals an hour later", successes(renew, "too_many_renewals"), 12)
	r.Is("rotations an hour later", successes(rotate, "too_many_rotations"), 4)
}
