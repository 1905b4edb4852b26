package journal_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

func TestOneFailureSparesItsBatch(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	r.SQL(`ALTER TABLE agents ADD CHECK (id NOT LIKE 'poison%'); ALTER TABLE journal ADD CHECK (reason <> 'poison')`)
	r.NewAgent("agent")
	type request struct {
		send func() string
		want string
	}
	register := func(id string) func() string {
		return func() string {
			return coretest.Creation(r.Register(ctx, r.Admin, coretest.NewHolder(id).Registration()))
		}
	}
	revoke := func(name, reason string) func() string {
		req := api.Revoke{Type: api.RevokeToken, Target: harness.Target(api.RevokeToken, name), Reason: reason}
		return func() string { return coretest.Outcome(r.TryRevoke(req)) }
	}
	suspend := func(id string) func() string {
		return func() string { return coretest.Outcome(r.Suspend(ctx, r.Admin, id, "")) }
	}
	rename := func() string { return coretest.Outcome(r.Rename("agent")) }
	const failed = "Internal/internal"
	for name, batch := range map[string][]request{
		"registrations": {{register("a1"), "created"}, {register("poison1"), failed},
			{register("agent"), "Conflict/agent_id_taken"}, {register("a2"), "created"}},
		"a refused row":    {{register("b1"), "created"}, {register("poison2"), failed}, {revoke("b", ""), "ok"}, {suspend("agent"), "ok"}},
		"a refused event":  {{register("c1"), "created"}, {revoke("c", ""), "ok"}, {revoke("poisoned", "poison"), failed}, {rename, "ok"}},
		"a refused change": {{register("d1"), "created"}, {revoke("d", ""), "ok"}, {suspend("nobody"), "NotFound/agent_not_found"}},
	} {
		r.Run(name, func(r *coretest.Replica) {
			release := r.HoldCommitter()
			var requests sync.WaitGroup
			for i, request := range batch {
				requests.Go(func() { r.Is(fmt.Sprint("request ", i), request.send(), request.want) })
			}
			r.AwaitQueued(len(batch))
			release()
			requests.Wait()
		})
	}
	r.Is("agents", r.Totals().Agents, api.AgentCounts{Active: 5, Suspended: 1})
	r.Is("revoked tokens", len(r.List(registry.FullList).Tokens), 3)
	events := r.Audit(api.EventFilter{Oldest: true})
	r.Is("events", len(events), r.Totals().Events)
	for i, event := range events {
		r.Is("the event's number", event.Seq, i)
		r.Is("a refused request's event", strings.HasPrefix(event.Subject, "poison"), false)
	}
}

func TestARevocationGoesAheadOfRegistrations(t *testing.T) {
	t.Parallel()
	const waiting = 300 // more than a batch
	r := coretest.New(t)
	r.NewAgent("agent")
	release := r.HoldCommitter()
	var requests sync.WaitGroup
	for i := range waiting {
		req := coretest.NewHolder(fmt.Sprint("waiting-", i)).Registration()
		requests.Go(func() { r.Is(req.AgentID, coretest.Creation(r.Register(t.Context(), r.Admin, req)), "created") })
	}
	r.AwaitQueued(waiting)
	requests.Go(func() {
		r.Is("the revocation", coretest.Outcome(r.TryRevoke(api.Revoke{Type: api.RevokeAgent, Target: "agent"})), "ok")
	})
	r.AwaitQueued(waiting + 1)
	release()
	requests.Wait()
	r.Is("the first to commit", r.Audit(api.EventFilter{})[waiting].Type, "agent.revoked")
}
