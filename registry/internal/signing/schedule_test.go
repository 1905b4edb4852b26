package signing_test

import (
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestScheduleRunsOnceAcrossReplicas(t *testing.T) {
	t.Parallel()
	a := coretest.New(t)
	b, db := a.Sibling(), a.DB()
	passWeek := func() {
		t.Helper()
		a.Advance(7 * day)
		var both errgroup.Group
		both.Go(func() error { return a.RunChores(t.Context()) })
		both.Go(func() error { return b.RunChores(t.Context()) })
		a.OK(both.Wait())
	}
	first, spare := a.Active(aip.PurposeToken), a.Spare(aip.PurposeToken)
	a.Is("the announced rotation", first.NextAt.UTC(), first.ActivatedAt.Add(7*day).UTC())
	passWeek()
	a.Is("the spare", a.SigningKey(spare.Kid).Status, aip.StatusActive)
	a.Is("the old key", a.SigningKey(first.Kid).Status, aip.StatusDeprecated)
	passWeek()
	a.Is("the old key", a.SigningKey(first.Kid).Status, aip.StatusRetired)
	a.Is("its successor", a.SigningKey(spare.Kid).Status, aip.StatusDeprecated)
	a.Is("the retired key is published", a.Publishes(first.Kid), false)
	a.Is("its private half", db.Count(`signing_keys WHERE kid = $1 AND sealed IS NOT NULL`, first.Kid), 0)
	a.Is("rotations", db.Count(`journal WHERE type = 'key.deprecated'`), 2)
	a.Is("retirements", db.Count(`journal WHERE type = 'key.retired'`), 1)
}

func TestDeprecatedKeyWaitsForWhatItSigned(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, func(o *coretest.Options) {
		o.AIDTTL = 3 * day
		o.KeyGrace = time.Minute
	})
	old, oldToken := r.Active(root), r.Active(aip.PurposeToken)
	kept := r.NewAgent("agent").Record.AID
	expires := r.VerifiedAID("agent").ExpiresAt.UTC()
	r.OK(r.ForceRotation(root))
	r.OK(r.ForceRotation(aip.PurposeToken))
	r.Done(r.Renew(t.Context(), r.Admin, "agent")) // now only the agent's old copy needs the key
	r.Is("live AIDs", r.SigningKey(old.Kid).LiveAIDs, 0)
	r.Is("the root's retirement", r.SigningKey(old.Kid).NextAt.UTC(), expires)
	oldToken = r.SigningKey(oldToken.Kid)
	r.Is("the token key's retirement", oldToken.NextAt.UTC(), oldToken.DeprecatedAt.Add(5*time.Minute).UTC())

	r.Pass(3*day - time.Hour)
	r.Is("the token key", r.SigningKey(oldToken.Kid).Status, aip.StatusRetired)
	r.Done(r.Trust().VerifyAID(kept, r.Now()))
	refusal := r.Refused(retire(r, old.Kid, api.RetireKey{}), registry.Conflict, "key_still_needed", expires.Format(time.RFC3339), "force")
	r.Is("when to retry", refusal.RetryAt.UTC(), expires)
	r.Pass(time.Hour)
	r.Is("the root", r.SigningKey(old.Kid).Status, aip.StatusRetired)
}
