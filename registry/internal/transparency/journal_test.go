package transparency_test

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestTheDatabaseRefusesToChangeTheJournal(t *testing.T) {
	t.Parallel()
	db := coretest.New(t).DB()
	for _, statement := range []string{
		`UPDATE journal SET reason = 'x' WHERE seq = 0`,
		`DELETE FROM journal WHERE seq = 0`,
		`TRUNCATE journal`,
		`INSERT INTO journal SELECT * FROM journal ON CONFLICT (seq) DO UPDATE SET reason = 'x'`,
		`MERGE INTO journal USING head ON true WHEN MATCHED THEN DELETE`,
	} {
		_, err := db.Exec(t.Context(), statement)
		if refusal, _ := errors.AsType[*pgconn.PgError](err); refusal == nil || refusal.Code != "23001" {
			t.Errorf("%s: %v", statement, err)
		}
	}
}

func TestTheAuditTrailShowsNoRowThatTheLogWouldMiss(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db := r.DB()
	db.SQL(`INSERT INTO journal SELECT n, now(), 'agent.revoked', 'planted', '', '', '', '', '' FROM unnest('{-1,99999}'::bigint[]) n`)
	shown, err := r.Events(t.Context(), api.EventFilter{}, api.Page{Limit: 100})
	r.OK(err)
	for _, event := range shown.Events {
		if event.Subject == "planted" {
			t.Errorf("it shows %v", event)
		}
	}
	r.Is("events shown", len(shown.Events), settle(r, db).N)
}
