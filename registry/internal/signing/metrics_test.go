package signing_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/test/coretest"
)

func TestKeyMetrics(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	old := r.Active(root)
	r.NewAgent("agent")
	r.Advance(day)
	duration := func(name string) time.Duration {
		t.Helper()
		seconds := r.Sample(name, "kid="+old.Kid, "purpose=root", "status=active")
		return (time.Duration(seconds) * time.Second).Round(time.Hour)
	}
	r.Is("age", duration("key_age_seconds"), day)
	r.Is("time left", duration("key_next_transition_seconds"), 364*day)
	r.Is("signatures are timed", r.Sample("signer_duration_seconds", "signer=software") > 0, true)
	r.Is("failed signatures", r.Sample("signer_errors_total", "signer=software"), 0)
	r.Is("signer_up", r.Sample("signer_up"), 1)
	release := r.DB().HoldResigning()
	r.OK(r.Compromise(old.Kid))
	r.Until("an AID to sign", func() bool { return r.Sample("aids_to_sign") == 1 })
	release()
	r.Until("no AID to sign", func() bool { return r.Sample("aids_to_sign") == 0 }) // the count is cached for a second
}
