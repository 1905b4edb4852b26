// Package keys_test tests the life of signing keys, on real replicas, PostgreSQL and SoftHSM.
package keys_test

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

const (
	day  = 24 * time.Hour
	root = aip.PurposeRoot
)

func TestMain(m *testing.M) {
	// Most tests wait for background work, and more at once would use up PostgreSQL's connections.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	code := registrytest.Main(m)
	hsmtest.Cleanup()
	harness.Cleanup()
	os.Exit(code)
}

// An operator works on one replica, and can look into its database.
type operator struct {
	*client.Client
	t       *testing.T
	ctx     context.Context
	url     string
	db      *pgxpool.Pool
	replica *registrytest.Replica // nil for a process
}

func connect(t *testing.T, url, admin, database string) *operator {
	t.Helper()
	c, err := client.New(url, client.WithCredential(admin), client.WithRetries(0))
	must(t, err)
	db, err := pgxpool.New(t.Context(), database)
	must(t, err)
	t.Cleanup(db.Close)
	return &operator{Client: c, t: t, ctx: t.Context(), url: url, db: db}
}

func operate(t *testing.T, r *registrytest.Replica) *operator {
	o := connect(t, r.URL, r.Admin, r.Options.DatabaseURL)
	o.replica = r
	return o
}

type option = func(*registrytest.Options)

func start(t *testing.T, options ...option) *operator {
	return operate(t, registrytest.New(t, options...))
}

func (o *operator) sibling(options ...option) *operator {
	return operate(o.t, o.replica.Sibling(o.t, options...))
}

// withToken makes a token available, with signer as --signer.
func withToken(t *testing.T, cfg hsm.TokenConfig, signer string) option {
	return func(o *registrytest.Options) {
		token, err := hsm.OpenToken(cfg)
		must(t, err)
		t.Cleanup(func() { _ = token.Close() })
		o.Registry.Token, o.Registry.Signer = token, signer
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	must(t, differ(what, got, want))
}

func differ[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s: got %v, want %v", what, got, want)
	}
	return nil
}

func becomes[T comparable](t *testing.T, what string, get func() T, want T) {
	t.Helper()
	harness.Eventually(t, what, func() error { return differ(what, get(), want) })
}

func contains(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q is missing from:\n%s", word, text)
		}
	}
}

func refused(t *testing.T, err error, status int, code string, words ...string) (retryAt time.Time) {
	t.Helper()
	problem, ok := errors.AsType[*api.Problem](err)
	if !ok || problem.Status != status || problem.Code != code {
		t.Fatalf("got %#v, want %d %s", err, status, code)
	}
	contains(t, problem.Detail, words...)
	return problem.RetryAt
}

func (o *operator) keys(match func(api.Key) bool) (keys []api.Key) {
	o.t.Helper()
	for key, err := range o.Keys(o.ctx) {
		if must(o.t, err); match(key) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (o *operator) only(match func(api.Key) bool) api.Key {
	o.t.Helper()
	keys := o.keys(match)
	equal(o.t, "matching keys", len(keys), 1)
	return keys[0]
}

func (o *operator) key(kid string) api.Key {
	o.t.Helper()
	return o.only(func(k api.Key) bool { return k.Kid == kid })
}

func (o *operator) active(purpose aip.Purpose) api.Key {
	o.t.Helper()
	return o.only(func(k api.Key) bool { return k.Purpose == purpose && k.Status == aip.StatusActive })
}

func (o *operator) spare(purpose aip.Purpose) api.Key {
	o.t.Helper()
	return o.only(func(k api.Key) bool { return k.Purpose == purpose && k.Status == aip.StatusPending })
}

func (o *operator) awaitStatus(kid string, status aip.KeyStatus) {
	o.t.Helper()
	becomes(o.t, "the key's status", func() aip.KeyStatus { return o.key(kid).Status }, status)
}

func (o *operator) awaitHealth(status string) {
	o.t.Helper()
	becomes(o.t, "health", func() string {
		health, err := o.Health(o.ctx)
		must(o.t, err)
		return health.Status
	}, status)
}

func (o *operator) prepare(req api.PrepareKey) api.Key {
	o.t.Helper()
	change, err := o.PrepareKey(o.ctx, req)
	must(o.t, err)
	return change.Key
}

func (o *operator) tryRotate(purpose aip.Purpose) error {
	return errOf(o.RotateKey(o.ctx, api.RotateKey{Purpose: purpose, Force: true}))
}

func (o *operator) rotate(purpose aip.Purpose) {
	o.t.Helper()
	must(o.t, o.tryRotate(purpose))
}

func (o *operator) tryRevoke(kid string, fresh bool) error {
	return errOf(o.RevokeKey(o.ctx, api.RevokeKey{Kid: kid, Reason: "key_compromise", Fresh: fresh}))
}

func (o *operator) revoke(kid string) {
	o.t.Helper()
	must(o.t, o.tryRevoke(kid, false))
}

func (o *operator) tryRegister(ctx context.Context, id string) ([]byte, crypto.Signer, error) {
	key, err := jose.Generate(aip.Ed25519)
	if err != nil {
		return nil, nil, err
	}
	public, err := jose.NewPublicKey(key.Public())
	if err != nil {
		return nil, nil, err
	}
	agent, err := o.Register(ctx, api.Registration{AgentID: id, PublicKey: fmt.Appendf(nil, "%q", public.PEM()), Capabilities: []string{"read"}}, nil)
	if err != nil {
		return nil, nil, err
	}
	return agent.AID, key, nil
}

func (o *operator) register(id string) (aid []byte, key crypto.Signer) {
	o.t.Helper()
	aid, key, err := o.tryRegister(o.ctx, id)
	must(o.t, err)
	return aid, key
}

func (o *operator) trust() aip.Trust {
	o.t.Helper()
	body, err := o.JWKS(o.ctx)
	must(o.t, err)
	keys, err := aip.ParseKeySet(body)
	must(o.t, err)
	return aip.Trust{Keys: keys}
}

func (o *operator) publishes(kid string) bool {
	_, ok := o.trust().Keys[kid]
	return ok
}

// lookUp returns an agent's AID, which must verify.
func (o *operator) lookUp(id string) *aip.AID {
	o.t.Helper()
	document, err := o.AID(o.ctx, id)
	must(o.t, err)
	aid, err := o.trust().VerifyAID(document, time.Now())
	must(o.t, err)
	return aid
}

func (o *operator) listed(id aip.EntryID) bool {
	o.t.Helper()
	document, err := o.Revocations(o.ctx)
	must(o.t, err)
	list, err := o.trust().VerifyList(document, time.Now())
	must(o.t, err)
	return slices.ContainsFunc(slices.Collect(list.All()), func(r aip.Revocation) bool { return r.EntryID == id })
}

func (o *operator) metrics() string {
	o.t.Helper()
	_, body, err := get(o.url + "/metrics")
	must(o.t, err)
	return string(body)
}

func (o *operator) awaitMetric(line string) {
	o.t.Helper()
	becomes(o.t, line, func() bool { return strings.Contains(o.metrics(), "\nagentroot_"+line) }, true)
}

func (o *operator) awaitFailureTo(work string) {
	o.t.Helper()
	counted := regexp.MustCompile(`\nagentroot_background_errors_total\{work="` + work + `"\} [1-9]`)
	becomes(o.t, "a failure to "+work, func() bool { return counted.MatchString(o.metrics()) }, true)
}

func get(url string) (http.Header, []byte, error) {
	response, err := http.Get(url)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.Header, bytes.TrimSpace(body), errors.Join(err, differ("status", response.StatusCode, http.StatusOK))
}

func (o *operator) sql(statement string, args ...any) {
	o.t.Helper()
	must(o.t, errOf(o.db.Exec(o.ctx, statement, args...)))
}

func (o *operator) count(from string, args ...any) (n int) {
	o.t.Helper()
	must(o.t, o.db.QueryRow(o.ctx, "SELECT count(*) FROM "+from, args...).Scan(&n))
	return n
}

func (o *operator) column(query string) []string {
	o.t.Helper()
	rows, _ := o.db.Query(o.ctx, query) // the error comes with the rows
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(o.t, err)
	return texts
}

// inject has PostgreSQL run code at an event, such as "BEFORE INSERT ON agents FOR EACH ROW".
func (o *operator) inject(name, event, code string) (undo func()) {
	o.t.Helper()
	o.sql(fmt.Sprintf(`CREATE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; RETURN coalesce(NEW, OLD); END $$;
		CREATE TRIGGER %[1]s %[3]s EXECUTE FUNCTION %[1]s()`, name, code, event))
	return func() { o.sql("DROP FUNCTION " + name + " CASCADE") }
}

const (
	fail = `RAISE EXCEPTION 'injected fault'`
	// stall is code that waits while the gate is shut.
	stall = `PERFORM pg_advisory_xact_lock_shared(7)`
)

func (o *operator) shutGate() (open func()) {
	o.t.Helper()
	conn, err := pgx.Connect(o.ctx, o.db.Config().ConnString())
	must(o.t, err)
	open = func() { _ = conn.Close(context.Background()) }
	o.t.Cleanup(open)
	must(o.t, errOf(conn.Exec(o.ctx, `SELECT pg_advisory_lock(7)`)))
	return open
}

func (o *operator) awaitStall() {
	o.t.Helper()
	becomes(o.t, "a stalled statement", func() bool {
		return o.count(`pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`) > 0
	}, true)
}

// holdResigning keeps the background work from signing again, as a replica busy elsewhere would.
func (o *operator) holdResigning() (release func()) {
	o.sql(`INSERT INTO tickets VALUES ('lease:resign', '', '2999-01-01')`)
	return func() { o.sql(`DELETE FROM tickets WHERE id = 'lease:resign'`) }
}
