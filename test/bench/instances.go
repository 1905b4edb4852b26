package main

import (
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/issuertest"
	"github.com/agentroot/agentroot/test/load"
)

const liveInstances = 5000

var platformKey = issuertest.NewKey("platform", "ES256")

// instances measures a registry with a long past of short-lived instances, beside one with none.
func (b *bench) instances() {
	old, young := b.newSubject("old"), b.newSubject("young")
	for _, s := range []*subject{old, young} {
		s.trustPlatform()
		s.fill(liveInstances)
	}
	before := young.diskUse()
	young.join(liveInstances)
	young.diskUse().since(before, "of a live instance", liveInstances)
	old.join(liveInstances)

	old.addPast(b.scale)
	for _, s := range []*subject{old, young} {
		b.exec(s.database, "VACUUM ANALYZE") // as autovacuum would, within a minute
	}
	log.Printf("an ended instance's row has %d bytes", old.diskUse()["ended_instances"]/b.scale)
	fixed := func(path string) func(agent) string { return func(agent) string { return path } }
	b.compare(old, young, fmt.Sprintf("with %d ended instances", b.scale), "with none", []read{
		{"Search, a page of 100", fixed("/v1/agents?cursor=ci.1")},
		{"Search for the active", fixed("/v1/agents?status=active&cursor=ci.1")},
		{"Search by workload", fixed("/v1/agents?workload=ci.7")},
		{"Search by rule", fixed("/v1/agents?rule=ci")},
		{"Counts", fixed("/v1/stats")},
		{"Revocation list", fixed("/v1/revocations")},
		{"Console overview", fixed("/console/")},
		{"Console agents", fixed("/console/agents?prefix=ci.")},
		{"Console revocations", fixed("/console/revocations")},
	})
}

func (s *subject) trustPlatform() {
	s.call("POST", "/v1/trust-rules", fmt.Sprintf(`{"name": "ci", "grants": "agent", "issuer": "https://platform.test", "jwks": %s,
		"claims": {"/owner": "1"}, "workload": "ci.{/repository}", "capabilities": ["repos.get", "issues.create"]}`, issuertest.JWKS(platformKey)), nil)
}

// join adds n instances of 50 workloads, each with a fresh key and its own identity token.
func (s *subject) join(n int) load.Result {
	defer s.label()
	return s.b.load(s.URL, clients, http.StatusCreated, prepare(s.b, n, func(i int) ([]byte, error) {
		key, err := jose.Generate(jose.Ed25519)
		if err != nil {
			return nil, err
		}
		public, err := jose.NewPublicKey(key.Public())
		if err != nil {
			return nil, err
		}
		req := api.Join{Rule: "ci", PublicKey: fmt.Appendf(nil, "%q", public.PEM()), IdentityToken: platformKey.Sign(nil, issuertest.Members{
			"iss": "https://platform.test", "aud": s.URL, "exp": time.Now().Add(time.Hour).Unix(), "owner": "1", "repository": fmt.Sprint(i % 50),
			"sub": "repo:example/tools:ref:refs/heads/main", "jti": public.Thumbprint()[:36]})}
		if req.Proof, err = aip.NewAssertion(key, public.Thumbprint(), s.URL+"/v1/join", "", time.Now()); err != nil {
			return nil, err
		}
		body, err := strictjson.Marshal(req)
		return load.Request("POST", "/v1/join", string(body)), err
	}))
}

// addPast copies a real instance's row n times, as if each had expired in the last hour, and half had retired first.
// The registry itself then ends them.
func (s *subject) addPast(n int) {
	const step = 50_000
	for from := 0; from < n; from += step {
		s.b.exec(s.database, fmt.Sprintf(`SELECT FROM head FOR UPDATE;
			WITH past AS (
				INSERT INTO agents (id, agent_id, version, status, held, aid, revision, signing_key, damaged, log_index,
					expires_at, needed_until, keys, operator, registered_by, request_hash)
				SELECT name, name, 0, (ARRAY['active', 'revoked'])[1 + i / 50 %% 2], false, aid, 1, signing_key, false, log_index, at, at, keys, operator, registered_by, ''
				FROM (SELECT * FROM agents WHERE registered_by = 'rule:ci' AND expires_at > now() LIMIT 1) AS real, generate_series(%d, %d) AS i,
					LATERAL (SELECT 'ci.' || i %% 50 || '@' || left(md5(i::text), 16) AS name, now() - interval '1 hour' AS at) AS own
				RETURNING id, status, signing_key, expires_at
			), pruned AS (
				INSERT INTO revocations SELECT id, 'revoked_agents', '', id, expires_at, 'retired', 0, false, expires_at, 0 FROM past WHERE status = 'revoked'
			)
			INSERT INTO agent_counts AS c SELECT signing_key, status, false, date_bin('1 day', expires_at, 'epoch'), count(*) FROM past GROUP BY 1, 2, 4
			ON CONFLICT (signing_key, status, damaged, expiry_day) DO UPDATE SET n = c.n + excluded.n`, from, min(from+step, n)-1))
		for stats := (api.Stats{}); stats.Agents.Ended < int64(min(from+step, n)); time.Sleep(200 * time.Millisecond) {
			s.call("GET", "/v1/stats", "", &stats)
		}
	}
}

// A diskUse has the bytes of some tables, with their indexes.
type diskUse map[string]int

var instanceTables = []string{"agents", "agent_keys", "journal", "nonces", "ended_instances"}

func (s *subject) diskUse() diskUse {
	use := diskUse{}
	for _, table := range instanceTables {
		use[table] = s.b.count(s.database, fmt.Sprintf(`SELECT pg_total_relation_size('%s')`, table))
	}
	return use
}

func (now diskUse) since(before diskUse, what string, n int) {
	for _, table := range instanceTables {
		log.Printf("bytes %s in %s: %d", what, table, (now[table]-before[table])/n)
	}
}
