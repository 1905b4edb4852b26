package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, url string) *Store {
	t.Helper()
	s, err := Open(t.Context(), url)
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func TestJournalHasNoGapsAndNoUndoneEvents(t *testing.T) {
	t.Parallel()
	url := pgtest.URL(t)
	stores, refused := []*Store{openStore(t, url), openStore(t, url)}, errors.New("refused")
	var writers sync.WaitGroup
	for i := range 32 {
		writers.Go(func() {
			_, err := stores[i%2].Update(t.Context(), time.Now(), func(tx *Tx) error {
				tx.Append(api.Event{Type: "kept"})
				for _, fail := range []func(*Tx) error{
					func(*Tx) error { return refused },
					func(tx *Tx) error { tx.write(`SELECT 1/0`); return nil },
					func(tx *Tx) error { tx.Append(api.Event{Type: "\x00"}); return nil },
				} {
					refusal, err := tx.Try(func(tx *Tx) error {
						tx.Append(api.Event{Type: "undone"})
						tx.SaveRevocations(Revocation{Listed: true})
						return fail(tx)
					})
					if refusal == nil || err != nil {
						return errors.Join(errors.New("a change did not fail alone"), err)
					}
				}
				if _, err := tx.Try(func(tx *Tx) error { tx.Append(api.Event{Type: "kept"}); return nil }); err != nil || i >= 8 {
					return err
				}
				return refused
			})
			if (i < 8) != errors.Is(err, refused) || (i >= 8 && err != nil) {
				t.Errorf("writer %d: %v", i, err)
			}
		})
	}
	writers.Wait()
	changes, err := stores[0].ChangesSince(t.Context(), Head{})
	must(t, err)
	events, err := stores[0].EventRange(t.Context(), 0, 1000)
	must(t, err)
	if len(events) != 48 || changes.Head.Size != 48 || changes.Head.ListVersion != 0 || len(changes.Revocations) != 0 {
		t.Fatalf("%d events, and %+v", len(events), changes)
	}
	for i, event := range events {
		if event.Seq != int64(i) || event.Type != "kept" {
			t.Errorf("event %d is %+v", i, event)
		}
	}
	if err := exec(t.Context(), stores[0].core, `INSERT INTO agents
		VALUES ('a', 'a', 0, 'active', false, '', 1, 1, false, 0, now(), now(), '[]', NULL, '', 'cred_a', '')`); err != nil {
		t.Fatal(err)
	}
	for _, sql := range []string{`UPDATE journal SET reason = ''`, `DELETE FROM journal`, `TRUNCATE journal`, `DELETE FROM agents`, `TRUNCATE agents`, `TRUNCATE agent_keys`} {
		err := exec(t.Context(), stores[0].core, sql)
		if e, ok := errors.AsType[*pgconn.PgError](err); !ok || e.Code != "23001" {
			t.Errorf("%s: got %v, want the database's refusal", sql, err)
		}
	}
}

func TestNoncesAndTicketsPassOnce(t *testing.T) {
	t.Parallel()
	url, now, ctx := pgtest.URL(t), time.Now(), t.Context()
	stores := []*Store{openStore(t, url), openStore(t, url)}
	must(t, stores[0].PutTicket(ctx, "ticket", []byte("data"), now.Add(time.Hour)))
	spend := func(s *Store, n int) bool {
		fresh, err := s.Spend(ctx, Spend{Nonce: aip.Nonce{ID: fmt.Sprint(n), Expires: now.Add(time.Duration(n) * time.Hour)}})
		if err != nil {
			t.Error(err)
		}
		return fresh
	}
	var racers sync.WaitGroup
	var spent, taken atomic.Int64
	for i := range 128 {
		racers.Go(func() {
			if spend(stores[i%2], i/2%8) {
				spent.Add(1)
			}
			if _, err := stores[i%2].TakeTicket(ctx, "ticket", now); !errors.Is(err, ErrNotFound) {
				taken.Add(1)
			}
		})
	}
	racers.Wait()
	if spent.Load() != 8 || taken.Load() != 1 {
		t.Errorf("8 nonces passed %d times, and one ticket %d times", spent.Load(), taken.Load())
	}
	_, err := stores[0].Sweep(ctx, now.Add(time.Minute))
	must(t, err)
	if !spend(stores[1], 0) || spend(stores[1], 1) {
		t.Error("a sweep must forget the expired nonce alone")
	}
}

func TestClassifyTellsAnOutageFromAWrongStatement(t *testing.T) {
	for err, outage := range map[error]bool{
		io.EOF: true,
		&pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: "25006"}:  true,
		&pgconn.PgError{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: "28P01"}:  true,
		&pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: "23505"}:  false,
		&pgconn.PgError{Severity: "FEHLER", SeverityUnlocalized: "ERROR", Code: "23505"}: false, // lc_messages is German
	} {
		if got := classify(err); errors.Is(got, ErrUnavailable) != outage {
			t.Errorf("%v became %v", err, got)
		}
	}
}

// The registry takes any failure of this statement for a reason to weigh the batch, so no other test would notice one.
func TestAnUnopposedBatchIsAdded(t *testing.T) {
	t.Parallel()
	s, now := openStore(t, pgtest.URL(t)), time.Now()
	head, err := s.Update(t.Context(), now, func(tx *Tx) error {
		tx.AddCredential(&Credential{Credential: api.Credential{ID: "c", Grant: api.Grant{Role: api.RoleAdmin}}}, []byte("hash"))
		return nil
	})
	must(t, err)
	for _, ids := range [][]string{{"Alone"}, {"one", "of", "several"}} {
		newcomers := column(ids, func(id string) *Newcomer {
			return NewNewcomer(&Agent{ID: id, AID: []byte("{}"), RequestHash: []byte(id), RegisteredBy: "c", ExpiresAt: now,
				Keys: []api.AgentKey{{Thumbprint: "key-" + id}}}, api.Event{}, aip.Nonce{})
		})
		for _, want := range []bool{true, false} { // the second time, the ids are taken
			if added, err := s.AddUnopposed(t.Context(), now, head, newcomers); added != want || err != nil {
				t.Errorf("%q: added is %t, want %t (%v)", ids, added, want, err)
			}
		}
	}
	credential, err := s.Credential(t.Context(), "c")
	must(t, err)
	if last, _, err := s.Agent(t.Context(), "several"); err != nil || last.LogIndex != 3 || credential.Uses != 4 {
		t.Errorf("got %+v after %d uses: %v", last, credential.Uses, err)
	}
}

func TestCommitsStayDurableWhenTheServerStopsCaring(t *testing.T) {
	t.Parallel()
	url := pgtest.URL(t)
	for setting, want := range map[string]string{"": "on session", "&synchronous_commit=off": "on session", "&synchronous_commit=local": "local session"} {
		// A reload of the server's settings changes no value that the session has set.
		got, err := one(t.Context(), openStore(t, url+setting).writer, pgx.RowTo[string], `SELECT setting || ' ' || source FROM pg_settings WHERE name = 'synchronous_commit'`)
		if got != want || err != nil {
			t.Errorf("%q: got %q, want %q (%v)", setting, got, want, err)
		}
	}
}

func TestTheServersErrorShowsNoPartOfAPassword(t *testing.T) {
	t.Parallel()
	_, err := Open(t.Context(), pgtest.URL(t)+"&password=open&sesame=now")
	if err == nil || strings.Contains(err.Error(), "sesame") {
		t.Errorf("got %v", err)
	}
}

func TestALoneLocalServerGetsTimeToAnswer(t *testing.T) {
	t.Parallel()
	url := pgtest.URL(t)
	for setting, want := range map[string]time.Duration{"": timeout, "&connect_timeout=30": 30 * time.Second} {
		if got := openStore(t, url+setting).core.Config().ConnConfig.ConnectTimeout; got != want {
			t.Errorf("%q: a connection gets %v, want %v", setting, got, want)
		}
	}
}
