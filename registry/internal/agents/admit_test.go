package agents_test

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

// A quietRegistry's replicas neither poll nor do chores, so each knows only what was so at its start. Its clock stands still.
type quietRegistry struct {
	*coretest.Replica
	db    *store.Store
	conn  *pgx.Conn
	now   time.Time
	other *registry.Registry
}

func newQuietRegistry(t *testing.T) quietRegistry {
	q := quietRegistry{Replica: coretest.New(t), now: time.Now()}
	q.Stop()
	q.Options.Now = func() time.Time { return q.now }
	var err error
	q.db, err = store.Open(t.Context(), q.Options.DatabaseURL)
	q.OK(err)
	t.Cleanup(q.db.Close)
	q.conn = q.DB().Conn
	q.other = q.replica()
	// A sequence outlives a rollback, so it shows a write that only a constraint stopped.
	q.exec(`CREATE SEQUENCE attempts;
		CREATE FUNCTION attempt() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('attempts'); RETURN NEW; END $$;
		CREATE TRIGGER attempt BEFORE UPDATE ON head FOR EACH ROW WHEN (NEW.size <> OLD.size) EXECUTE FUNCTION attempt();
		CREATE TRIGGER attempt BEFORE INSERT ON agents FOR EACH ROW EXECUTE FUNCTION attempt()`)
	return q
}

func (q quietRegistry) run(name string, test func(quietRegistry)) {
	q.Run(name, func(r *coretest.Replica) {
		q.Replica = r
		test(q)
	})
}

func (q quietRegistry) replica() *registry.Registry {
	r, err := registry.Attach(q.T.Context(), q.db, q.Options.Config)
	q.OK(err)
	q.T.Cleanup(r.Close)
	return r
}

func (q quietRegistry) exec(sql string, args ...any) {
	q.T.Helper()
	q.Done(q.conn.Exec(q.T.Context(), sql, args...))
}

func (q quietRegistry) text(sql string, args ...any) (text string) {
	q.T.Helper()
	q.OK(q.conn.QueryRow(q.T.Context(), sql, args...).Scan(&text))
	return text
}

// written sums up all that a registration writes, or tries to.
func (q quietRegistry) written() (sums []string) {
	for _, table := range strings.Fields("head journal agents agent_keys agent_counts credentials nonces") {
		sums = append(sums, q.text(`SELECT concat('`+table+`:', md5(string_agg(t::text, '' ORDER BY t::text))) FROM `+table+` t`))
	}
	return append(sums, q.text(`SELECT 'attempts:' || last_value FROM attempts`))
}

// An applicant has a request, and its credential as a replica remembers it.
type applicant struct {
	coretest.Holder
	credential  api.Credential
	attestation string
	unproved    bool
}

func (q quietRegistry) applicant(id string) *applicant {
	c, err := q.other.CreateCredential(q.T.Context(), q.Admin, api.Grant{Name: "test", Role: api.RoleRegistrar, Operator: "Example"})
	q.OK(err)
	return &applicant{Holder: coretest.NewHolder(id), credential: c}
}

// A wayToRegister is one of the two to the database. A credential that seems to count its uses is always weighed under the lock.
type wayToRegister struct {
	name    string
	maxUses *int64
}

var bothWays = []wayToRegister{{"in one trip", nil}, {"weighed", new(int64(1000))}}

// apply returns "created", "repeated" or the refusal, and keeps the record. It is safe in any goroutine.
func (q quietRegistry) apply(r *registry.Registry, w wayToRegister, a *applicant) string {
	req := a.Registration("read")
	req.Operator = "Example"
	req.AAPAttestation = a.attestation
	credential := a.credential
	credential.MaxUses = w.maxUses
	if !a.unproved {
		var err error
		if req.Proof, err = aip.NewAssertion(a.Key, a.ID, r.Config().PublicURL+"/v1/agents", "", q.now); err != nil {
			return err.Error()
		}
	}
	record, created, err := r.Register(q.T.Context(), registry.Actor{Credential: &credential, Address: "192.0.2.1"}, req)
	if err != nil {
		return registry.Explain(err).Code + ": " + err.Error()
	}
	a.Record = record
	return coretest.Creation(record, created, nil)
}

// together commits the applicants as one batch, in their order. It takes a whole replica, since only such a one shows its queue.
func (q quietRegistry) together(s *coretest.Replica, w wayToRegister, applicants ...*applicant) []string {
	release := s.HoldCommitter()
	answers := make([]string, len(applicants))
	var requests sync.WaitGroup
	for i, a := range applicants {
		requests.Go(func() { answers[i], _, _ = strings.Cut(q.apply(s.Registry, w, a), ":") })
		s.AwaitQueued(i + 1)
	}
	release()
	requests.Wait()
	return answers
}

func TestBothWaysToRegisterAgree(t *testing.T) {
	t.Parallel()
	q := newQuietRegistry(t)
	q.run("refusals and repeats", quietRegistry.refusedAlike)
	q.run("lost writes", quietRegistry.rewoundAlike)
	q.run("a revocation that is ahead at the lock", quietRegistry.revokedWhileWaiting)
	q.run("rivals in a batch", quietRegistry.rivalsAlike)
	q.run("rows", quietRegistry.storedAlike)
	q.run("a new root", quietRegistry.signedAgainAlike)
}

// alike makes a change that two replicas do not hear of, and then demands one answer of both, and no write.
func (q quietRegistry) alike(a *applicant, want string, change func()) {
	replicas := []*registry.Registry{q.replica(), q.replica()}
	change()
	before, known := q.written(), a.Record
	var answers []string
	for i, w := range bothWays {
		answers = append(answers, q.apply(replicas[i], w, a))
		q.Is("what is stored, "+w.name, q.written(), before)
		q.Is("the AID, "+w.name, string(a.Record.AID), string(known.AID))
	}
	q.Is("the answer in one trip", answers[0], answers[1])
	code, _, _ := strings.Cut(answers[1], ":")
	q.Is("the answer", code, want)
}

func (q quietRegistry) refusedAlike() {
	ctx := q.T.Context()
	s := q.Sibling()
	admit := func(q quietRegistry, a *applicant) { q.Is("the first", q.apply(q.other, bothWays[0], a), "created") }
	revoke := func(q quietRegistry, kind, target string) {
		q.Done(q.other.Revoke(ctx, q.Admin, api.Revoke{Type: kind, Target: target}))
	}
	// As a restore leaves it, for an agent that the backup never saw.
	remember := func(q quietRegistry, list aip.ListName, id, target string) {
		q.exec(`INSERT INTO revocations VALUES ($1, $2, '', $3, now(), 'unspecified', 0, false, now(), 0)`, id, list, target)
	}
	cases := []struct {
		name, want string
		change     func(quietRegistry, *applicant)
	}{
		{"the same request", "repeated", admit},
		{"the same request, once suspended", "repeated", func(q quietRegistry, a *applicant) {
			admit(q, a)
			q.Done(q.other.Suspend(ctx, q.Admin, a.ID, ""))
		}},
		{"the same request, once revoked", "agent_id_taken", func(q quietRegistry, a *applicant) { admit(q, a); revoke(q, api.RevokeAgent, a.ID) }},
		{"the same request, once its key is revoked", "key_taken", func(q quietRegistry, a *applicant) {
			admit(q, a)
			revoke(q, api.RevokeAgentKey, a.Thumbprint())
		}},
		{"a taken id in another case", "agent_id_taken", func(q quietRegistry, a *applicant) { admit(q, q.applicant(strings.ToUpper(a.ID))) }},
		{"an agent's key", "key_taken", func(q quietRegistry, a *applicant) { admit(q, a); a.ID += "-twin" }},
		{"a user's key", "key_taken", func(q quietRegistry, a *applicant) {
			_, _, err := q.other.Enrol(ctx, q.Admin, api.Enrolment{ID: "user@example.com", PublicKey: a.PEM()})
			q.OK(err)
		}},
		{"a revoked id with no row", "agent_id_taken", func(q quietRegistry, a *applicant) {
			remember(q, aip.RevokedAgents, strings.ToLower(a.ID), strings.ToUpper(a.ID))
		}},
		{"a revoked key with no row", "key_taken", func(q quietRegistry, a *applicant) {
			remember(q, aip.RevokedAgentKeys, a.Thumbprint(), a.Thumbprint())
		}},
		{"a revoked credential", "invalid_credential", func(q quietRegistry, a *applicant) {
			q.Done(q.other.RevokeCredential(ctx, q.Admin, a.credential.ID))
		}},
		{"a lost credential", "invalid_credential", func(q quietRegistry, a *applicant) {
			q.exec(`DELETE FROM credentials WHERE id = $1`, a.credential.ID)
		}},
		{"an expired credential", "invalid_credential", func(q quietRegistry, a *applicant) {
			a.credential.ExpiresAt = q.now.Truncate(time.Microsecond)
			q.exec(`UPDATE credentials SET expires_at = $2 WHERE id = $1`, a.credential.ID, a.credential.ExpiresAt)
		}},
		{"a used-up credential", "credential_used_up", func(q quietRegistry, a *applicant) {
			q.exec(`UPDATE credentials SET max_uses = 1, uses = 1 WHERE id = $1`, a.credential.ID)
		}},
		{"an unknown attestation", "invalid_attestation", func(_ quietRegistry, a *applicant) { a.attestation = "aap_UNKNOWN" }},
	}
	var changed [][]string // by each case that ran
	for i, c := range cases {
		q.run(c.name, func(q quietRegistry) {
			a := q.applicant(fmt.Sprint("Refused-", i))
			q.alike(a, c.want, func() {
				before := q.admissions(a)
				c.change(q, a)
				changed = append(changed, differingFacts(before, q.admissions(a)))
			})
			// A batch of several has a statement of its own.
			q.Is("beside another", q.together(s, bothWays[0], q.applicant(fmt.Sprint("Beside-", i)), a), "[created "+c.want+"]")
		})
	}
	if len(changed) < len(cases) { // -run chose among them
		return
	}
	// A case that changes two facts would pass if the single trip checked only one.
	for _, fact := range reflect.VisibleFields(reflect.TypeFor[store.Admissions]()) {
		if !slices.ContainsFunc(changed, func(facts []string) bool { return slices.Equal(facts, []string{fact.Name}) }) {
			q.T.Errorf("no case changes store.Admissions.%s alone: add one, and make store.AddUnopposed check that fact", fact.Name)
		}
	}
}

// admissions reads the facts by which the applicant would be weighed.
func (q quietRegistry) admissions(a *applicant) (facts store.Admissions) {
	q.Done(q.db.Update(q.T.Context(), q.now, func(tx *store.Tx) (err error) {
		facts, err = tx.Admissions([]store.Claim{{Thumbprint: a.Thumbprint(), AgentID: a.ID}}, []string{a.credential.ID})
		return err
	}))
	return facts
}

func differingFacts(a, b store.Admissions) (names []string) {
	for _, field := range reflect.VisibleFields(reflect.TypeOf(a)) {
		value := func(facts store.Admissions) any { return reflect.ValueOf(facts).FieldByIndex(field.Index).Interface() }
		if !reflect.DeepEqual(value(a), value(b)) {
			names = append(names, field.Name)
		}
	}
	return names
}

// The replicas saw a head that the database then loses, as in a failover to a standby that lagged.
func (q quietRegistry) rewoundAlike() {
	for _, column := range []string{"size", "list_version", "keys_version", "credentials_version"} {
		q.run(column, func(q quietRegistry) {
			a := q.applicant("Rewound-" + column)
			q.exec(fmt.Sprintf(`UPDATE head SET %s = %[1]s + 1`, column))
			q.alike(a, "database_unavailable", func() { q.exec(fmt.Sprintf(`UPDATE head SET %s = %[1]s - 1`, column)) })
		})
	}
}

func (q quietRegistry) revokedWhileWaiting() {
	for i, w := range bothWays {
		a, r, holding := q.applicant(fmt.Sprint("Late-", i)), q.replica(), q.DB().Conn
		_, err := holding.Exec(q.T.Context(), `BEGIN; UPDATE head SET credentials_version = credentials_version + 1`)
		q.OK(err)
		q.Done(holding.Exec(q.T.Context(), `UPDATE credentials SET revoked_at = now() WHERE id = $1`, a.credential.ID))
		answer := make(chan string, 1)
		go func() { answer <- q.apply(r, w, a) }()
		q.Until("it waits for the lock", func() bool {
			return q.text(`SELECT count(*)::text FROM pg_locks WHERE NOT granted AND $1 = ANY(pg_blocking_pids(pid))`, holding.PgConn().PID()) != "0"
		})
		q.Done(holding.Exec(q.T.Context(), `COMMIT`))
		code, _, _ := strings.Cut(<-answer, ":")
		q.Is(w.name, code, "invalid_credential")
	}
}

func (q quietRegistry) rivalsAlike() {
	s := q.Sibling()
	for i, w := range bothWays {
		first := q.applicant(fmt.Sprint("Rival-", i))
		again, sameID, sameKey := *first, *first, *first
		sameID.Holder = coretest.NewHolder(strings.ToUpper(first.ID))
		sameKey.ID = first.ID + "-twin"
		q.Is(w.name, q.together(s, w, first, &again, &sameID, &sameKey), "[created repeated agent_id_taken key_taken]")
		q.Is("uses", q.text(`SELECT uses::text FROM credentials WHERE id = $1`, first.credential.ID), 1)

		// Ids, thumbprints and revoked nonces may be spelled alike, and do not stand in each other's way.
		owner := q.applicant(harness.Target(api.RevokeToken, "owner", i))
		for !aip.ValidAgentID(owner.Thumbprint()) {
			owner.Holder = coretest.NewHolder(owner.ID)
		}
		q.Done(q.other.Revoke(q.T.Context(), q.Admin, api.Revoke{Type: api.RevokeToken, Target: owner.ID}))
		q.Is(w.name, q.together(s, w, owner, q.applicant(owner.Thumbprint())), "[created created]")
	}
}

func (q quietRegistry) storedAlike() {
	const totals = `SELECT size, (SELECT coalesce(sum(n), 0) FROM agent_counts), (SELECT count(*) FROM nonces), (SELECT count(*) FROM journal) FROM head`
	var rows [2][]string
	s := q.Sibling()
	for i, w := range bothWays {
		batch := []*applicant{q.applicant(fmt.Sprint("Stored-a", i)), q.applicant(fmt.Sprint("Stored-b", i)), q.applicant(fmt.Sprint("Stored-c", i))}
		batch[1].unproved = true
		batch[2].credential = batch[0].credential
		q.exec(`UPDATE head SET aid_horizon = 'epoch'`)
		var before, after [4]int64
		q.OK(q.conn.QueryRow(q.T.Context(), totals).Scan(&before[0], &before[1], &before[2], &before[3]))
		q.Is(w.name, q.together(s, w, batch...), "[created created created]")
		q.OK(q.conn.QueryRow(q.T.Context(), totals).Scan(&after[0], &after[1], &after[2], &after[3]))
		q.Is("size, counts, nonces and events, "+w.name, after, [4]int64{before[0] + 3, before[1] + 3, before[2] + 2, before[3] + 3})
		for n, a := range batch {
			q.Is("log_index, "+w.name, a.Record.LogIndex, before[0]+int64(n))
			// What must differ between two agents is joined on, and the rest is compared.
			const joined = ` FROM head, agents a
				JOIN journal j ON (j.seq, j.subject, j.actor, j.aid_hash) = (a.log_index, a.agent_id, a.registered_by, encode(sha256(a.aid), 'hex'))
				JOIN agent_keys k ON k.agent = a.id JOIN credentials c ON c.id = a.registered_by
				WHERE (a.id, a.agent_id, a.log_index, a.aid, k.thumbprint, c.id) = (lower($1), $1, $2, $3, $4, $5)`
			args := []any{a.ID, a.Record.LogIndex, []byte(a.Record.AID), a.Thumbprint(), a.credential.ID}
			q.Is("uses, proved and the horizon, "+w.name, q.text(`SELECT concat_ws(' ', uses, proved, aid_horizon = a.expires_at)`+joined, args...),
				[]string{"2 t t", "1 f t", "2 t t"}[n])
			rows[i] = append(rows[i], q.text(`SELECT concat(to_jsonb(a) - '{id,agent_id,aid,log_index,keys,registered_by,request_hash}'::text[],
				(a.keys::jsonb -> 0) - '{thumbprint,public_key}'::text[], to_jsonb(j) - '{seq,subject,actor,aid_hash,salt}'::text[],
				length(salt), length(request_hash), to_jsonb(head) - 'size')`+joined, args...))
		}
		q.exec(`UPDATE head SET aid_horizon = '2999-01-01Z'`)
		q.Is(w.name, q.apply(q.replica(), w, q.applicant(fmt.Sprint("Stored-d", i))), "created")
		q.Is("a later horizon stays, "+w.name, q.text(`SELECT (aid_horizon = '2999-01-01Z')::text FROM head`), true)
	}
	q.Is("the rows in one trip", rows[0], rows[1])
}

func (q quietRegistry) signedAgainAlike() {
	replicas := []*registry.Registry{q.replica(), q.replica()}
	q.Done(q.other.RotateKey(q.T.Context(), q.Admin, api.RotateKey{Purpose: aip.PurposeRoot, Force: true}))
	for i, w := range bothWays {
		a := q.applicant(fmt.Sprint("Signed-", i))
		q.Is(w.name, q.apply(replicas[i], w, a), "created")
		aid, err := aip.ParseAID(a.Record.AID)
		q.OK(err)
		q.Is("the root, "+w.name, q.text(`SELECT k.status || ' ' || kid FROM agents a JOIN signing_keys k ON k.id = signing_key WHERE agent_id = $1`, a.ID),
			"active "+aid.RegistryKeyID)
	}
}
