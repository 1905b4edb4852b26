package store

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/test/pgtest"
)

// The first release left states that later rules would misread.
func TestMigrationMendsWhatTheFirstReleaseLeft(t *testing.T) {
	t.Parallel()
	url := pgtest.URL(t)
	db := pgtest.FirstRelease(t, url)

	const revoked = `{"thumbprint":"%s","public_key":{"kty":"OKP"},"status":"revoked","valid_from":"2026-01-01T00:00:00Z",` +
		`"deprecated_at":"2026-01-02T00:00:00Z","revoked_at":"2026-01-02T01:00:00Z"}`
	_, err := db.Exec(t.Context(), fmt.Sprintf(`
		INSERT INTO agents SELECT id, id, 0, status, false, '', 1, 1, false, 0, now(), now(), keys, NULL, '', '', '' FROM (VALUES
			('rotated', 'active', '[%s]'), ('robbed', 'active', '[%s,%s]'), ('paused', 'suspended', '[]'), ('long', 'active', repeat(' ', 5000))) v(id, status, keys);
		INSERT INTO agent_keys VALUES ('k1', 'rotated', true), ('k2', 'robbed', true), ('k3', 'robbed', true);
		INSERT INTO revocations SELECT id, list, '', id, now(), reason, 0, false, now() + '1 day', 1 FROM (VALUES
			('k1', 'revoked_agent_keys', 'key_rotated'), ('k2', 'revoked_agent_keys', 'stolen'), ('k3', 'revoked_agent_keys', 'key_rotated'),
			('robbed', 'revoked_agents', 'suspended'), ('paused', 'revoked_agents', 'suspended')) v(id, list, reason);
		INSERT INTO journal VALUES (0, now(), 'registry.restored', '', '', '', '', '', '');
		UPDATE head SET list_version = 1800000000000`, fmt.Sprintf(revoked, "k1"), fmt.Sprintf(revoked, "k2"), fmt.Sprintf(revoked, "k3")))
	must(t, err)

	s := openStore(t, url)
	for query, want := range map[string]string{
		`SELECT string_agg(k ->> 'status', ' ' ORDER BY k ->> 'thumbprint') FROM agents, json_array_elements(keys::json) k WHERE id LIKE 'ro%'`: "retired revoked retired",
		`SELECT string_agg(id, ' ') FROM agents WHERE key_deadline IS NOT NULL`:                                                                 "long",
		`SELECT string_agg(id, ' ' ORDER BY id) FROM revocations WHERE needed_until IS NOT NULL`:                                                "k1 k2 k3 paused",
		`SELECT revision_floor::text FROM head`:                                                                                                 "1800000000000",
	} {
		got, err := one(t.Context(), s.core, pgx.RowTo[string], query)
		if must(t, err); got != want {
			t.Errorf("%s gives %q, want %q", query, got, want)
		}
	}
}
