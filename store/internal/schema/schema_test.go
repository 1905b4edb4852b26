package schema_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/internal/schema"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, conn *pgx.Conn, query string, want ...string) {
	t.Helper()
	rows, _ := conn.Query(t.Context(), query)
	got, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(t, err)
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %q, want %q", query, got, want)
	}
}

const tables = `SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'`

// An object that is not listed would be missing from backups.
func TestEveryObjectOfEveryVersionIsListed(t *testing.T) {
	t.Parallel()
	conn := pgtest.Connect(t, pgtest.URL(t))
	for version := schema.FirstRelease; version <= schema.Latest(); version++ {
		must(t, pgx.BeginFunc(t.Context(), conn, func(tx pgx.Tx) error {
			must(t, schema.Apply(t.Context(), tx, 0, version))
			expect(t, conn, tables, append(schema.Tables(version), schema.VersionTable)...)
			expect(t, conn, `SELECT sequencename::text FROM pg_sequences`, "signing_keys_id_seq") // the one that a load sets
			return schema.Drop(t.Context(), tx, version)
		}))
		expect(t, conn, `SELECT pg_describe_object(classid, objid, 0) FROM pg_depend WHERE refobjid = 'public'::regnamespace`)
	}
}

func TestGooseTables(t *testing.T) {
	t.Parallel()
	const versions = `SELECT string_agg(version_id::text, ' ' ORDER BY id) FROM goose_db_version`
	ours := append(schema.Tables(schema.Latest()), schema.VersionTable)

	t.Run("another program's", func(t *testing.T) {
		conn := pgtest.Connect(t, pgtest.URL(t), pgtest.GooseTable)
		must(t, schema.Migrate(t.Context(), conn))
		must(t, schema.Migrate(t.Context(), conn))
		expect(t, conn, tables, append(slices.Clone(ours), "goose_db_version")...)
		expect(t, conn, versions, "0 1 2 3 4")
	})
	t.Run("the first release's", func(t *testing.T) {
		conn := pgtest.FirstRelease(t, pgtest.URL(t))
		must(t, schema.Migrate(t.Context(), conn))
		expect(t, conn, tables, ours...)
	})
	t.Run("one that both wrote to", func(t *testing.T) {
		conn := pgtest.FirstRelease(t, pgtest.URL(t))
		_, err := conn.Exec(t.Context(), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (20260101, true)`)
		must(t, err)
		must(t, schema.Migrate(t.Context(), conn))
		expect(t, conn, versions, "0 1 2 3 4 20260101")
		expect(t, conn, `SELECT (version > 4)::text FROM `+schema.VersionTable, "true")
	})
}

func TestANameThatIsTakenStopsTheWholeMigration(t *testing.T) {
	t.Parallel()
	conn := pgtest.Connect(t, pgtest.URL(t), `CREATE TABLE users ()`)
	if err := schema.Migrate(t.Context(), conn); err == nil || !strings.Contains(err.Error(), "a schema of its own") {
		t.Errorf("got %v", err)
	}
	expect(t, conn, tables, "users")
}
