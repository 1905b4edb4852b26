package restore_test

import (
	"slices"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestRevokingARotatedKeyAfterARestore(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	first, second := r.NewAgent("agent"), coretest.NewHolder("agent")
	r.Done(r.RotateAs(first, second))
	dump := r.BackUp()
	r.Pass(time.Hour)
	r.Is("the old key's entry", r.Listed(aip.RevokedAgentKeys, first.Thumbprint()), "key_rotated")
	r = r.Restored(dump)
	r.Done(r.AskToken(second))
	r.End(api.RevokeAgentKey, first.Thumbprint())
	r.Refused(coretest.Err(r.AskToken(second)), registry.Unauthenticated, "invalid_client", "suspended")
	r.Is("it is in the journal", slices.Contains(r.Subjects(api.EventFilter{Type: "agent.key_revoked"}), "agent"), true)
}
