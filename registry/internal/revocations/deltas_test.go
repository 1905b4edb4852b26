package revocations_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

func TestAnyListPlusItsDeltaIsTheCurrentList(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	replicas := []*coretest.Replica{r, r.Sibling()}
	random := rand.New(rand.NewPCG(4, 2))
	for i := range 4 {
		r.NewAgent(fmt.Sprint("A", i))
	}
	var history []*aip.List
	for step := range 48 {
		replica := replicas[random.IntN(2)]
		id := fmt.Sprint("a", random.IntN(4))
		switch random.IntN(5) {
		case 0, 1:
			if random.IntN(2) == 0 {
				replica.Pause(id)
			} else {
				replica.Resume(id)
			}
		case 2:
			r.Done(replica.Rename(id))
		default:
			kind := []string{api.RevokeToken, api.RevokeSession}[random.IntN(2)]
			replica.End(kind, harness.Target(kind, step))
		}
		history = append(history, replica.List(registry.FullList))
	}
	late := r.Sibling() // it saw none of the changes
	var current aip.Revocations
	current.Apply(history[len(history)-1])
	for _, replica := range append(replicas, late) {
		replica.Pass(0)
		signed := map[string]bool{}
		for _, old := range history {
			delta := replica.List(old.Version)
			var held aip.Revocations
			held.Apply(old)
			held.Apply(delta)
			r.Is("the delta applies", delta.AppliesTo(old.Version), true)
			r.Is(fmt.Sprint("the entries from version ", old.Version), held.All(), current.All())
			r.Is("a full list for a delta", delta.Since == nil && replica != late, false)
			signed[delta.Signature] = true
		}
		r.Is("few deltas were signed, even across two windows", len(signed) <= 16, true)
	}
}
