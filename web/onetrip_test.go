package web_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/test/registrytest"
)

// A quietSite's replicas neither poll nor do chores, so each knows only what was so at its start. Its clock stands still.
type quietSite struct {
	site
	db    *store.Store
	conn  *pgx.Conn
	now   time.Time
	root  registry.Actor
	other *registry.Registry
}

func newQuietSite(t *testing.T) quietSite {
	q := quietSite{site: newSite(t), now: time.Now()}
	var err error
	q.root.Credential, err = q.Registry.Authenticate(t.Context(), q.Admin)
	q.ok(err)
	q.Stop()
	q.db, err = store.Open(t.Context(), q.Options.DatabaseURL)
	q.ok(err)
	t.Cleanup(q.db.Close)
	q.conn, q.other = q.database(), q.replica()
	// A sequence outlives a rollback, so it shows a write that only a constraint stopped.
	q.exec(`CREATE SEQUENCE attempts;
		CREATE FUNCTION attempt() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('attempts'); RETURN NEW; END $$;
		CREATE TRIGGER attempt BEFORE UPDATE ON head FOR EACH ROW WHEN (NEW.size <> OLD.size) EXECUTE FUNCTION attempt();
		CREATE TRIGGER attempt BEFORE INSERT ON agents FOR EACH ROW EXECUTE FUNCTION attempt()`)
	return q
}

func (q quietSite) run(name string, test func(quietSite)) {
	q.site.run(name, func(s site) { q.site = s; test(q) })
}

func (q quietSite) replica() *registry.Registry {
	config := q.Options.Registry
	config.Now = func() time.Time { return q.now }
	r, err := registry.Attach(q.t.Context(), q.db, config)
	q.ok(err)
	q.t.Cleanup(r.Close)
	return r
}

func (q quietSite) exec(sql string, args ...any) {
	q.t.Helper()
	_, err := q.conn.Exec(q.t.Context(), sql, args...)
	q.ok(err)
}

func (q quietSite) text(sql string, args ...any) (text string) {
	q.t.Helper()
	q.ok(q.conn.QueryRow(q.t.Context(), sql, args...).Scan(&text))
	return text
}

func (q quietSite) done(_ any, err error) { q.t.Helper(); q.ok(err) }

// written sums up all that a registration writes, or tries to.
func (q quietSite) written() (sums []string) {
	for _, table := range strings.Fields("head journal agents agent_keys agent_counts credentials nonces") {
		sums = append(sums, q.text(`SELECT concat('`+table+`:', md5(string_agg(t::text, '' ORDER BY t::text))) FROM `+table+` t`))
	}
	return append(sums, q.text(`SELECT 'attempts:' || last_value FROM attempts`))
}

// An applicant has a request, and its credential as a replica remembers it.
type applicant struct {
	holder
	credential  api.Credential
	attestation string
	unproved    bool
}

func (q quietSite) applicant(id string) *applicant {
	c, err := q.other.CreateCredential(q.t.Context(), q.root, api.Grant{Name: "test", Role: api.RoleRegistrar, Operator: "Example"})
	q.ok(err)
	return &applicant{holder: newHolder(id), credential: c}
}

// A way is one of the two to the database. A credential that seems to count its uses is always weighed under the lock.
type way struct {
	name    string
	maxUses *int64
}

var bothWays = []way{{"in one trip", nil}, {"weighed", new(int64(1000))}}

// apply returns "created", "repeated" or the refusal, and keeps the record. It is safe in any goroutine.
func (q quietSite) apply(r *registry.Registry, w way, a *applicant) string {
	req, credential := a.registration("read"), a.credential
	req.Operator, req.AAPAttestation, credential.MaxUses = "Example", a.attestation, w.maxUses
	if !a.unproved {
		var err error
		if req.Proof, err = aip.NewAssertion(a.key, a.id, r.Config().PublicURL+"/v1/agents", "", q.now); err != nil {
			return err.Error()
		}
	}
	record, created, err := r.Register(q.t.Context(), registry.Actor{Credential: &credential, Address: "192.0.2.1"}, req)
	if err != nil {
		return registry.Explain(err).Code + ": " + err.Error()
	}
	a.record = record
	return map[bool]string{true: "created", false: "repeated"}[created]
}

// serving starts a whole replica on the same clock, since only such a one shows its queue.
func (q quietSite) serving() site {
	return q.sibling(func(o *registrytest.Options) { o.Registry.Now = func() time.Time { return q.now } })
}

// together commits the applicants as one batch, in their order.
func (q quietSite) together(s site, w way, applicants ...*applicant) []string {
	release := s.stall(func() { s.admin("POST /v1/agents/nobody/reinstate", nil).want(404) })
	answers := make([]string, len(applicants))
	var requests sync.WaitGroup
	for i, a := range applicants {
		requests.Go(func() { answers[i], _, _ = strings.Cut(q.apply(s.Registry, w, a), ":") })
		s.until("it is queued", func() bool { return s.queued() == i+1 })
	}
	release()
	requests.Wait()
	return answers
}

func TestBothWaysToRegisterAgree(t *testing.T) {
	t.Parallel()
	q := newQuietSite(t)
	q.run("refusals and repeats", refusedAlike)
	q.run("lost writes", rewoundAlike)
	q.run("a revocation that is ahead at the lock", revokedWhileWaiting)
	q.run("rivals in a batch", rivalsAlike)
	q.run("rows", storedAlike)
	q.run("a new root", signedAgainAlike)
}

// alike makes a change that two replicas do not hear of, and then demands one answer of both, and no write.
func (q quietSite) alike(a *applicant, want string, change func()) {
	replicas := []*registry.Registry{q.replica(), q.replica()}
	change()
	before, known := q.written(), a.record
	var answers []string
	for i, w := range bothWays {
		answers = append(answers, q.apply(replicas[i], w, a))
		q.is("what is stored, "+w.name, q.written(), before)
		q.is("the AID, "+w.name, string(a.record.AID), string(known.AID))
	}
	q.is("the answer in one trip", answers[0], answers[1])
	code, _, _ := strings.Cut(answers[1], ":")
	q.is("the answer", code, want)
}

func refusedAlike(q quietSite) {
	ctx, s := q.t.Context(), q.serving()
	admit := func(q quietSite, a *applicant) { q.is("the first", q.apply(q.other, bothWays[0], a), "created") }
	revoke := func(q quietSite, kind, target string) {
		q.done(q.other.Revoke(ctx, q.root, api.Revoke{Type: kind, Target: target}))
	}
	// As a restore leaves it, for an agent that the backup never saw.
	remember := func(q quietSite, list aip.ListName, id, target string) {
		q.exec(`INSERT INTO revocations VALUES ($1, $2, '', $3, now(), 'unspecified', 0, false, now(), 0)`, id, list, target)
	}
	for i, c := range []struct {
		name, want string
		change     func(quietSite, *applicant)
	}{
		{"the same request", "repeated", admit},
		{"the same request, once suspended", "repeated", func(q quietSite, a *applicant) {
			admit(q, a)
			q.done(q.other.Suspend(ctx, q.root, a.id, ""))
		}},
		{"the same request, once revoked", "agent_id_taken", func(q quietSite, a *applicant) { admit(q, a); revoke(q, api.RevokeAgent, a.id) }},
		{"the same request, once its key is revoked", "key_taken", func(q quietSite, a *applicant) {
			admit(q, a)
			revoke(q, api.RevokeAgentKey, a.public.Thumbprint())
		}},
		{"a taken id in another case", "agent_id_taken", func(q quietSite, a *applicant) { admit(q, q.applicant(strings.ToUpper(a.id))) }},
		{"an agent's key", "key_taken", func(q quietSite, a *applicant) { admit(q, a); a.id += "-twin" }},
		{"a user's key", "key_taken", func(q quietSite, a *applicant) {
			_, _, err := q.other.Enrol(ctx, q.root, api.Enrolment{ID: "user@example.com", PublicKey: a.pem()})
			q.ok(err)
		}},
		{"a revoked id with no row", "agent_id_taken", func(q quietSite, a *applicant) {
			remember(q, aip.RevokedAgents, strings.ToLower(a.id), strings.ToUpper(a.id))
		}},
		{"a revoked key with no row", "key_taken", func(q quietSite, a *applicant) {
			remember(q, aip.RevokedAgentKeys, a.public.Thumbprint(), a.public.Thumbprint())
		}},
		{"a revoked credential", "invalid_credential", func(q quietSite, a *applicant) {
			q.done(q.other.RevokeCredential(ctx, q.root, a.credential.ID))
		}},
		{"a lost credential", "invalid_credential", func(q quietSite, a *applicant) {
			q.exec(`DELETE FROM credentials WHERE id = $1`, a.credential.ID)
		}},
		{"an expired credential", "invalid_credential", func(q quietSite, a *applicant) {
			a.credential.ExpiresAt = q.now.Truncate(time.Microsecond)
			q.exec(`UPDATE credentials SET expires_at = $2 WHERE id = $1`, a.credential.ID, a.credential.ExpiresAt)
		}},
		{"a used-up credential", "credential_used_up", func(q quietSite, a *applicant) {
			q.exec(`UPDATE credentials SET max_uses = 1, uses = 1 WHERE id = $1`, a.credential.ID)
		}},
		{"an unknown attestation", "invalid_attestation", func(_ quietSite, a *applicant) { a.attestation = "aap_UNKNOWN" }},
	} {
		q.run(c.name, func(q quietSite) {
			a := q.applicant(fmt.Sprint("Refused-", i))
			q.alike(a, c.want, func() { c.change(q, a) })
			// A batch of several has a statement of its own.
			q.is("beside another", q.together(s, bothWays[0], q.applicant(fmt.Sprint("Beside-", i)), a), "[created "+c.want+"]")
		})
	}
}

// The replicas saw a head that the database then loses, as in a failover to a standby that lagged.
func rewoundAlike(q quietSite) {
	for _, column := range []string{"size", "list_version", "keys_version", "credentials_version"} {
		q.run(column, func(q quietSite) {
			a := q.applicant("Rewound-" + column)
			q.exec(fmt.Sprintf(`UPDATE head SET %s = %[1]s + 1`, column))
			q.alike(a, "database_unavailable", func() { q.exec(fmt.Sprintf(`UPDATE head SET %s = %[1]s - 1`, column)) })
		})
	}
}

func revokedWhileWaiting(q quietSite) {
	for i, w := range bothWays {
		a, r, holding := q.applicant(fmt.Sprint("Late-", i)), q.replica(), q.database()
		_, err := holding.Exec(q.t.Context(), `BEGIN; UPDATE head SET credentials_version = credentials_version + 1`)
		q.ok(err)
		q.done(holding.Exec(q.t.Context(), `UPDATE credentials SET revoked_at = now() WHERE id = $1`, a.credential.ID))
		answer := make(chan string, 1)
		go func() { answer <- q.apply(r, w, a) }()
		q.until("it waits for the lock", func() bool {
			return q.text(`SELECT count(*)::text FROM pg_locks WHERE NOT granted AND $1 = ANY(pg_blocking_pids(pid))`, holding.PgConn().PID()) != "0"
		})
		q.done(holding.Exec(q.t.Context(), `COMMIT`))
		code, _, _ := strings.Cut(<-answer, ":")
		q.is(w.name, code, "invalid_credential")
	}
}

func rivalsAlike(q quietSite) {
	s := q.serving()
	for i, w := range bothWays {
		first := q.applicant(fmt.Sprint("Rival-", i))
		again, sameID, sameKey := *first, *first, *first
		sameID.holder, sameKey.id = newHolder(strings.ToUpper(first.id)), first.id+"-twin"
		q.is(w.name, q.together(s, w, first, &again, &sameID, &sameKey), "[created repeated agent_id_taken key_taken]")
		q.is("uses", q.text(`SELECT uses::text FROM credentials WHERE id = $1`, first.credential.ID), 1)

		// Ids, thumbprints and revoked nonces may be spelled alike, and do not stand in each other's way.
		owner := q.applicant(nonce("owner", i))
		for !aip.ValidAgentID(owner.public.Thumbprint()) {
			owner.holder = newHolder(owner.id)
		}
		q.done(q.other.Revoke(q.t.Context(), q.root, api.Revoke{Type: api.RevokeToken, Target: owner.id}))
		q.is(w.name, q.together(s, w, owner, q.applicant(owner.public.Thumbprint())), "[created created]")
	}
}

func storedAlike(q quietSite) {
	const totals = `SELECT size, (SELECT coalesce(sum(n), 0) FROM agent_counts), (SELECT count(*) FROM nonces), (SELECT count(*) FROM journal) FROM head`
	var rows [2][]string
	s := q.serving()
	for i, w := range bothWays {
		batch := []*applicant{q.applicant(fmt.Sprint("Stored-a", i)), q.applicant(fmt.Sprint("Stored-b", i)), q.applicant(fmt.Sprint("Stored-c", i))}
		batch[1].unproved, batch[2].credential = true, batch[0].credential
		q.exec(`UPDATE head SET aid_horizon = 'epoch'`)
		var before, after [4]int64
		q.ok(q.conn.QueryRow(q.t.Context(), totals).Scan(&before[0], &before[1], &before[2], &before[3]))
		q.is(w.name, q.together(s, w, batch...), "[created created created]")
		q.ok(q.conn.QueryRow(q.t.Context(), totals).Scan(&after[0], &after[1], &after[2], &after[3]))
		q.is("size, counts, nonces and events, "+w.name, after, [4]int64{before[0] + 3, before[1] + 3, before[2] + 2, before[3] + 3})
		for n, a := range batch {
			q.is("log_index, "+w.name, a.record.LogIndex, before[0]+int64(n))
			// What must differ between two agents is joined on, and the rest is compared.
			const joined = ` FROM head, agents a
				JOIN journal j ON (j.seq, j.subject, j.actor, j.aid_hash) = (a.log_index, a.agent_id, a.registered_by, encode(sha256(a.aid), 'hex'))
				JOIN agent_keys k ON k.agent = a.id JOIN credentials c ON c.id = a.registered_by
				WHERE (a.id, a.agent_id, a.log_index, a.aid, k.thumbprint, c.id) = (lower($1), $1, $2, $3, $4, $5)`
			args := []any{a.id, a.record.LogIndex, []byte(a.record.AID), a.public.Thumbprint(), a.credential.ID}
			q.is("uses, proved and the horizon, "+w.name, q.text(`SELECT concat_ws(' ', uses, proved, aid_horizon = a.expires_at)`+joined, args...),
				[]string{"2 t t", "1 f t", "2 t t"}[n])
			rows[i] = append(rows[i], q.text(`SELECT concat(to_jsonb(a) - '{id,agent_id,aid,log_index,keys,registered_by,request_hash}'::text[],
				(a.keys::jsonb -> 0) - '{thumbprint,public_key}'::text[], to_jsonb(j) - '{seq,subject,actor,aid_hash,salt}'::text[],
				length(salt), length(request_hash), to_jsonb(head) - 'size')`+joined, args...))
		}
		q.exec(`UPDATE head SET aid_horizon = '2999-01-01Z'`)
		q.is(w.name, q.apply(q.replica(), w, q.applicant(fmt.Sprint("Stored-d", i))), "created")
		q.is("a later horizon stays, "+w.name, q.text(`SELECT (aid_horizon = '2999-01-01Z')::text FROM head`), true)
	}
	q.is("the rows in one trip", rows[0], rows[1])
}

func signedAgainAlike(q quietSite) {
	replicas := []*registry.Registry{q.replica(), q.replica()}
	q.done(q.other.RotateKey(q.t.Context(), q.root, api.RotateKey{Purpose: aip.PurposeRoot, Force: true}))
	for i, w := range bothWays {
		a := q.applicant(fmt.Sprint("Signed-", i))
		q.is(w.name, q.apply(replicas[i], w, a), "created")
		aid, err := aip.ParseAID(a.record.AID)
		q.ok(err)
		q.is("the root, "+w.name, q.text(`SELECT k.status || ' ' || kid FROM agents a JOIN signing_keys k ON k.id = signing_key WHERE agent_id = $1`, a.id),
			"active "+aid.RegistryKeyID)
	}
}
