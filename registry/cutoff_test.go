package registry_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

func TestACutOffReplica(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	agent := r.NewAgent("agent")
	known := r.End(api.RevokeToken, harness.Target(api.RevokeToken, "known")).Target

	letIn := coretest.CutOff(t, r.Registry, r.Options.DatabaseURL)
	r.Is("the list", r.Listed(aip.RevokedTokens, known), "unspecified")
	r.Is("verdict", r.JudgeAID(agent.Record.AID), "valid")
	r.Refused(coretest.Err(r.AskToken(agent)), registry.Unavailable, "database_unavailable")
	r.Refused(coretest.Err(r.TryRevoke(api.Revoke{Type: api.RevokeAgent, Target: agent.ID})), registry.Unavailable, "database_unavailable")

	r.Advance(10 * time.Minute)
	r.Done(r.JWKS(""))
	r.Refused(coretest.Err(r.RevocationList(ctx, registry.FullList)), registry.Unavailable, "list_unavailable")
	r.Refused(coretest.Err(r.Verify(ctx, api.Verify{AID: agent.Record.AID})), registry.Unavailable, "list_unavailable")

	letIn()
	r.Until("it recovers", func() bool { return r.Health().Status != api.Unhealthy })
	r.Is("verdict", r.JudgeToken(r.Token(agent)), "valid")
}
