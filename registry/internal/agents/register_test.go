package agents_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestRegistration(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	replicas := []*coretest.Replica{r, r.Sibling()}

	r.Run("a repeat gets the same record", func(r *coretest.Replica) {
		h := r.NewAgent("Team:bot@example.com", "a")
		r.Pass(time.Hour)
		repeat, created, err := replicas[1].Register(ctx, r.Admin, h.Registration("a"))
		r.OK(err)
		r.Is("created", created, false)
		for _, record := range []api.Agent{repeat, r.Record(h.ID), r.Record(strings.ToUpper(h.ID))} {
			r.Is("the record", record, h.Record)
		}
		aid, err := r.AID(ctx, h.ID)
		r.OK(err)
		r.Is("the AID", string(aid), string(h.Record.AID))
		r.Refused(r.TryRegister(r.Admin, h.Registration("b")), registry.Conflict, "agent_id_taken")
		r.Refused(r.TryRegister(r.Admin, coretest.NewHolder(strings.ToUpper(h.ID)).Registration()), registry.Conflict, "agent_id_taken")
		h.ID = "other"
		r.Refused(r.TryRegister(r.Admin, h.Registration()), registry.Conflict, "key_taken")
	})
	r.Run("of 64 racers one wins", func(r *coretest.Replica) {
		before := r.Totals()
		race := func(racer func(int) api.Registration) map[string]int {
			return coretest.Race(64, func(i int) string { return coretest.Creation(replicas[i%2].Register(ctx, r.Admin, racer(i))) })
		}
		r.Is("for an id", race(func(i int) api.Registration {
			return coretest.NewHolder([]string{"race", "RACE", "Race"}[i%3]).Registration()
		}), "map[Conflict/agent_id_taken:63 created:1]")
		shared := coretest.NewHolder("")
		r.Is("for a key", race(func(i int) api.Registration {
			return api.Registration{AgentID: fmt.Sprint("k", i), PublicKey: shared.PEM()}
		}), "map[Conflict/key_taken:63 created:1]")
		same := coretest.NewHolder("same").Registration()
		r.Is("with one request", race(func(int) api.Registration { return same }), "map[created:1 repeated:63]")
		r.Is("events", r.Totals().Events, before.Events+3)
	})
	r.Run("a proof must be by the key, for the id and the route", func(r *coretest.Replica) {
		strict := r.Sibling(func(o *coretest.Options) { o.RequireKeyProof = true })
		h := coretest.NewHolder("proved", aip.P384)
		req := h.Registration()
		r.Refused(strict.TryRegister(r.Admin, req), registry.Invalid, "proof_required")
		for _, req.Proof = range []string{
			r.Assertion(coretest.NewHolder(h.ID), "/v1/agents", ""),
			r.Assertion(h, "/v1/token", ""),
			r.Assertion(h, "", ""),
			r.Assertion(coretest.Holder{ID: "other", Key: h.Key}, "/v1/agents", ""),
		} {
			r.Refused(strict.TryRegister(r.Admin, req), registry.Invalid, "invalid_proof")
		}
		req.Proof = r.Assertion(h, "/v1/agents", "")
		r.Is("with a good proof", coretest.Creation(strict.Register(ctx, r.Admin, req)), "created")
		r.Is("with the same one", coretest.Creation(strict.Register(ctx, r.Admin, req)), "repeated")
	})
	r.Run("a registrar stays within its grant", func(r *coretest.Replica) {
		registrar := r.NewCredential(api.Grant{AgentPrefix: "CI-", Operator: "Acme", Capabilities: []string{"repos.*", "issues.read"}})
		register := func(id, operator string, capabilities ...string) error {
			req := coretest.NewHolder(id).Registration(capabilities...)
			req.Operator = operator
			return r.TryRegister(registrar, req)
		}
		r.OK(register("ci-1", "Acme", "repos.get", "repos.*", "issues.read"))
		r.Refused(register("ci", ""), registry.Forbidden, "outside_grant", "agent_id")
		r.Refused(register("x-ci-2", ""), registry.Forbidden, "outside_grant", "agent_id")
		r.Refused(register("ci-2", "acme"), registry.Forbidden, "outside_grant", "operator")
		for _, wider := range []string{"*", "repos*", "issues.*", "issues.read2", "Repos.get"} {
			r.Refused(register("ci-2", "", "repos.get", wider), registry.Forbidden, "outside_grant", "capabilities")
		}
		registrar = r.NewCredential(api.Grant{Capabilities: []string{}})
		r.Refused(register("none", "", "a"), registry.Forbidden, "outside_grant", "capabilities")
		r.Refused(register("none", "Acme"), registry.Forbidden, "outside_grant", "operator")
		r.OK(register("none", ""))
	})
}
