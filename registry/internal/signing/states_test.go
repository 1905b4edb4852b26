package signing_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

// legal is PEAC's state machine. An unused spare may also retire, and a retired key be revoked.
var legal = map[string][]string{
	"":           {"pending"},
	"pending":    {"active", "retired", "revoked"},
	"active":     {"deprecated", "revoked"},
	"deprecated": {"retired", "revoked"},
	"retired":    {"revoked"},
}

func TestDatabaseEnforcesTheStates(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db := r.DB()
	r.OK(r.ForceRotation(root))
	r.OK(r.PrepareSpare(api.PrepareKey{Purpose: root}))
	r.OK(r.Compromise(r.Spare(root).Kid)) // now a root is in each state
	r.Stop()
	attempt := func(statements string) string {
		tx, err := db.Begin(t.Context())
		r.OK(err)
		defer func() { r.OK(tx.Rollback(t.Context())) }()
		if _, err := tx.Exec(t.Context(), statements+"; SET CONSTRAINTS ALL IMMEDIATE"); err != nil {
			refusal, _ := errors.AsType[*pgconn.PgError](err)
			return refusal.Message
		}
		return "allowed"
	}
	move := func(from, to string) string {
		return fmt.Sprintf(`UPDATE signing_keys SET status = '%s', sealed = CASE WHEN '%[1]s' NOT IN ('retired', 'revoked') THEN '\x01'::bytea END
			WHERE purpose = 'root' AND status = '%s'`, to, from)
	}
	addSpare := insertKey("root", "pending")
	states := []string{"pending", "active", "deprecated", "retired", "revoked"}
	for _, from := range states {
		for _, to := range states {
			illegal := from != to && !slices.Contains(legal[from], to)
			r.Is(from+" to "+to+" is illegal", strings.Contains(attempt(move(from, to)), "cannot go from"), illegal)
		}
	}
	for statements, want := range map[string]string{
		move("active", "deprecated") + ";" + move("pending", "active") + ";" + addSpare: "allowed",

		move("pending", "active") + ";" + addSpare: "one_active_and_one_spare",
		addSpare:                        "one_active_and_one_spare",
		move("active", "deprecated"):    "needs an active key",
		move("active", "revoked"):       "needs an active key",
		move("pending", "retired"):      "and a spare",
		insertKey("root", "deprecated"): "starts as pending",

		`UPDATE signing_keys SET status = 'retired' WHERE status = 'deprecated'`: "private_half_only_while_alive",
		`UPDATE signing_keys SET retiring = true WHERE status = 'active'`:        "check constraint",
		`UPDATE signing_keys SET purpose = 'token' WHERE status = 'deprecated'`:  "another key",
		`UPDATE signing_keys SET public_key = '' WHERE status = 'active'`:        "another key",
		`DELETE FROM signing_keys WHERE status = 'active'`:                       "signing_keys",
		`TRUNCATE signing_keys`: "signing_keys",
	} {
		if got := attempt(statements); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", statements, got, want)
		}
	}
}

func TestRandomOperationsKeepTheStates(t *testing.T) {
	t.Parallel()
	a := coretest.New(t)
	db := a.DB()
	replicas := []*coretest.Replica{a, a.Sibling()}
	// The database's own guards go, so that they cannot cover for the code. A witness takes their place.
	db.SQL(`DROP TRIGGER legal_transition ON signing_keys; DROP TRIGGER always_covered ON signing_keys; DROP INDEX one_active_and_one_spare;
		CREATE TABLE moves (move text); CREATE TABLE commits (live text);
		CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			INSERT INTO moves SELECT coalesce(OLD.status, '') || '>' || NEW.status WHERE OLD.status IS DISTINCT FROM NEW.status;
			INSERT INTO commits SELECT string_agg(status, ' ' ORDER BY status) FROM signing_keys WHERE purpose = NEW.purpose AND status IN ('active', 'pending');
			RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER witness AFTER INSERT OR UPDATE ON signing_keys DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION witness()`)

	random := rand.New(rand.NewPCG(3, 6))
	draw := func(r *coretest.Replica, keys []api.Key) func() error {
		purpose, force := []aip.Purpose{root, aip.PurposeToken}[random.IntN(2)], random.IntN(3) > 0
		kid := keys[len(keys)-1-int(random.Float64()*float64(min(len(keys), 12)))].Kid
		algorithm := []aip.Algorithm{"", aip.Ed25519, aip.P256}[random.IntN(3)]
		leap := []time.Duration{time.Minute, 6 * time.Minute, 8 * day, 400 * day}[random.IntN(4)]
		return []func() error{
			func() error { return r.PrepareSpare(api.PrepareKey{Purpose: purpose, Algorithm: algorithm}) },
			func() error {
				return coretest.Err(r.RotateKey(t.Context(), r.Admin, api.RotateKey{Purpose: purpose, Force: force}))
			},
			func() error { return retire(r, kid, api.RetireKey{Force: force}) },
			func() error {
				if force {
					return r.Compromise(kid)
				}
				return revokeFresh(r, kid)
			},
			func() error { r.Advance(leap); return nil },
		}[random.IntN(5)]
	}
	for range 60 {
		keys, err := a.Keys(t.Context())
		a.OK(err)
		var both sync.WaitGroup
		for _, r := range replicas {
			operation := draw(r, keys)
			both.Go(func() {
				if err := operation(); err != nil && registry.Explain(err).Kind != registry.Conflict {
					t.Error(err)
				}
			})
		}
		both.Wait()
		var active []aip.Purpose
		for _, key := range replicas[random.IntN(2)].Trust().Keys {
			if key.Status == aip.StatusActive {
				active = append(active, key.Purpose)
			}
		}
		a.Is("active keys in the JWKS", slices.Sorted(slices.Values(active)), "[root token]")
	}
	a.Is("live keys at each commit", db.Column(`SELECT DISTINCT coalesce(live, 'none') FROM commits`), "[active pending]")
	moves := db.Column(`SELECT DISTINCT move FROM moves`)
	for _, move := range moves {
		if from, to, _ := strings.Cut(move, ">"); !slices.Contains(legal[from], to) {
			t.Errorf("a key went from %q to %s", from, to)
		}
	}
	if len(moves) < 7 { // of nine; races decide the rarest
		t.Errorf("the run tried only %v", moves)
	}
}
