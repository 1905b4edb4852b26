package peac_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
)

func TestTheListOutranksARow(t *testing.T) {
	w := newWorld(t)
	ctx, corrected, revoked := t.Context(), w.register("corrected"), w.register("revoked")
	old := must(w.admin.AID(ctx, "corrected"))
	must(w.admin.CorrectAgent(ctx, "corrected", api.Correction{Capabilities: &[]string{"index"}}))
	must(w.admin.Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: "revoked"}))
	db := must(pgx.Connect(ctx, w.Options.DatabaseURL))
	defer db.Close(ctx)
	must(db.Exec(ctx, `UPDATE agents SET aid = $1 WHERE id = 'corrected'`, old))
	must(db.Exec(ctx, `UPDATE agents SET status = 'active' WHERE id = 'revoked'`))

	route(w.URL).want(t, "a superseded AID", w.signed("corrected", corrected), peac.DirectoryUnavailable)
	route(w.URL).want(t, "a revoked agent", w.signed("revoked", revoked), peac.KeyRevoked)
	for _, id := range []string{"corrected", "revoked"} {
		var directory aip.JWKS
		if get(t, w.URL+"/v1/agents/"+id+"/jwks.json", &directory); len(directory.Keys) > 0 {
			t.Errorf("the directory of %s has a key", id)
		}
	}
}
