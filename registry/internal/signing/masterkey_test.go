package signing_test

import (
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestKeyChangesRaceWithReseal(t *testing.T) {
	t.Parallel()
	a := coretest.New(t)
	b := a.Sibling()
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 10 && err == nil; i++ {
			_, err = b.Reseal(t.Context(), "")
		}
		done <- err
	}()
	for i := 0; i < 15 && len(done) == 0; i++ {
		a.OK(a.ForceRotation(aip.PurposeToken))
	}
	a.OK(<-done)
	a.OK(a.ForceRotation(aip.PurposeToken))
	a.Sibling() // starts only if it can open every key
}
