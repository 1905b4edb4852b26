package registry_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func wantHealth(r *coretest.Replica, status, problem string) {
	r.T.Helper()
	health := r.Health()
	if health.Status != status || !strings.Contains(fmt.Sprint(health.Problems), problem) {
		r.T.Errorf("got %s with %q, want %s with %q", health.Status, health.Problems, status, problem)
	}
}

func TestNothingIsDoneOnTheWordOfAJump(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	start := time.Now()
	r := coretest.New(t, func(o *coretest.Options) {
		o.Uptime = func() time.Duration { return time.Since(start) } // so Advance is a jump
		o.Log = slog.New(slog.NewTextHandler(log, nil))
	})
	logged := func(text string) func() bool {
		return func() bool {
			lines, _ := os.ReadFile(log.Name())
			return strings.Contains(string(lines), text)
		}
	}
	revoked, agent := r.NewAgent("revoked"), r.NewAgent("agent")
	r.End(api.RevokeAgent, revoked.ID)
	r.Done(r.RotateKey(ctx, r.Admin, api.RotateKey{Purpose: aip.PurposeRoot, Force: true}))
	before := r.Totals()

	const jump = 2 * 365 * coretest.Day
	r.Advance(jump)
	wantHealth(r, api.Unhealthy, "the clock has jumped by 17520h")
	_, _, err = r.ListTag(ctx)
	r.Refused(err, registry.Unavailable, "clock_jumped")
	r.Refused(coretest.Err(r.RevocationList(ctx, registry.FullList)), registry.Unavailable, "clock_jumped")
	r.Refused(coretest.Err(r.Verify(ctx, api.Verify{AID: agent.Record.AID})), registry.Unavailable, "clock_jumped")
	r.Refused(r.TryRegister(r.Admin, coretest.NewHolder("new").Registration()), registry.Unavailable, "clock_jumped")
	r.Refused(coretest.Err(r.AskToken(agent)), registry.Unavailable, "clock_jumped")
	r.Done(r.JWKS(""))
	r.Until("the jump is logged", logged(`level=ERROR msg="the clock jumped, so`))
	r.Refused(r.RunChores(ctx), registry.Unavailable, "clock_jumped")

	r.Advance(-jump)
	r.Until("its end is logged", logged("the clock is back"))
	r.Is("what is stored", r.Totals(), before)
	r.Is("verdicts", []string{r.JudgeAID(revoked.Record.AID), r.JudgeToken(r.Token(agent))}, "[agent_revoked valid]")
	wantHealth(r, api.Degraded, "a clock jumped")
}

func TestAClockThatWasAhead(t *testing.T) {
	t.Parallel()
	const lead = 365*coretest.Day + time.Hour
	r := coretest.New(t)
	revoked, agent, paused := r.NewAgent("revoked"), r.NewAgent("agent"), r.NewAgent("paused")
	token := r.Token(agent)
	r.End(api.RevokeAgent, revoked.ID)
	r.End(api.RevokeToken, r.Claims(token).Nonce)
	r.Pause(paused.ID)
	r.Resume(paused.ID)

	r.Pass(lead)
	r.Until("the keys rotate", func() bool {
		keys, err := r.Keys(t.Context())
		r.OK(err)
		return len(keys) == 6
	})
	ahead := r.List(registry.FullList)
	r.Is("agents on the pruned list", len(ahead.Agents), 0)
	r.Advance(-lead) // not Pass: the list must be mended before any background work

	list := r.List(registry.FullList)
	r.Is("dated in the future", list.IssuedAt.After(r.Now()) || list.LastUpdated.After(r.Now()), false)
	r.Is("a verifier takes it", list.Version > ahead.Version, true)
	r.Is("verdicts", []string{r.JudgeAID(revoked.Record.AID), r.JudgeToken(token), r.JudgeAID(paused.Record.AID)},
		"[agent_revoked token_revoked valid]")
	wantHealth(r, api.Degraded, "clock")
	if t.Failed() {
		return
	}
	r.Until("the keys have new dates", func() bool { return len(r.Audit(api.EventFilter{Type: "key.redated"})) == 6 })
	r.Pass(6 * time.Minute)
	for _, purpose := range []aip.Purpose{aip.PurposeRoot, aip.PurposeToken} {
		r.Done(r.RotateKey(t.Context(), r.Admin, api.RotateKey{Purpose: purpose}))
	}
	r.Pass(10 * time.Minute)
	wantHealth(r, api.Healthy, "")
}
