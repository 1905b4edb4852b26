// Package schema knows which objects of a database are the registry's, and migrates them. It touches no others.
package schema

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/agentroot/agentroot/migrations"
	"github.com/agentroot/agentroot/store/internal/dial"
)

// VersionTable holds the number of the last migration. The first release had none of its own, and kept that in goose's.
const VersionTable = "agentroot_schema"

// FirstRelease is the version that the first release left.
const FirstRelease = 4

// made lists what each migration creates, from the first on. A migration with neither may be left out at the end.
var made = []struct{ tables, functions []string }{
	{[]string{"identity", "fit_to_serve", "head", "journal", "tiles", "checkpoint", "activity"}, []string{"refuse_change"}},
	{[]string{"signing_keys", "loose_keys"}, []string{"check_key_transition", "check_key_cover"}},
	{[]string{"credentials", "agents", "agent_keys", "agent_counts", "revocations", "nonces", "tickets"}, []string{"count_agents"}},
	{[]string{"users"}, nil},
	{},
	{[]string{"trust_rules"}, nil},
	{},
	{[]string{"cosignatures"}, nil},
	{[]string{"ended_instances"}, nil},
	{},
	{},
	{[]string{"certificates", "certificates_swept"}, nil},
	{[]string{"agent_labels", "labelled"}, nil},
}

// Tables returns the registry's tables at a version, less VersionTable.
func Tables(version int) (tables []string) {
	for _, m := range made[:min(version, len(made))] {
		tables = append(tables, m.tables...)
	}
	return tables
}

func files() []string {
	names, _ := fs.Glob(migrations.Files, "*.sql") // fails only for a malformed pattern
	return names
}

// Latest returns the version that this program needs.
func Latest() int { return len(files()) }

// Version returns the version of the registry's schema, or 0 if there is none. It refuses one that is newer than this program.
func Version(ctx context.Context, tx pgx.Tx) (version int, err error) {
	// The last thing that each of the first release's migrations made. Another program may use goose too, so its table proves nothing.
	marks := []string{"fit_to_serve", "loose_keys", "agent_counts", "revocations_user_ref"}
	rows, _ := tx.Query(ctx, `SELECT relname::text FROM pg_class WHERE relname = ANY($1::name[]) AND pg_table_is_visible(oid)`, slices.Concat(marks, []string{VersionTable}))
	found, err := pgx.CollectRows(rows, pgx.RowTo[string]) // the query's error comes with the rows
	if slices.Contains(found, VersionTable) {
		err = tx.QueryRow(ctx, `SELECT version FROM `+VersionTable).Scan(&version)
	} else {
		for version < len(marks) && slices.Contains(found, marks[version]) {
			version++
		}
	}
	if err == nil && version > Latest() {
		err = fmt.Errorf("the database has schema version %d, newer than this program's %d: upgrade the program", version, Latest())
	}
	if err == nil && version > 0 {
		err = checkNoneHidden(ctx, tx, version)
	}
	return version, err
}

// home is the schema that holds the registry's tables.
const home = `(SELECT relnamespace FROM pg_class WHERE oid = 'fit_to_serve'::regclass)`

// checkNoneHidden refuses a search_path on which another program's table comes before ours of the same name.
func checkNoneHidden(ctx context.Context, tx pgx.Tx, version int) error {
	var foreign, ours string
	err := tx.QueryRow(ctx, `SELECT relnamespace::regnamespace || '.' || relname, `+home+`::regnamespace::text FROM pg_class
		WHERE relname = ANY($1::name[]) AND pg_table_is_visible(oid) AND relnamespace <> `+home, Tables(version)).Scan(&foreign, &ours)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	}
	return cmp.Or(err, fmt.Errorf("the table %s hides the registry's of that name: add search_path=%s to the URL", foreign, ours))
}

// Lock keeps other processes from changing the schema until tx ends, and then returns its version.
// A transaction holds the lock, and not a session, so that it also works through a pooler.
func Lock(ctx context.Context, tx pgx.Tx) (version int, err error) {
	const key = 0x6167656e74 // "agent"
	if _, err := tx.Exec(ctx, fmt.Sprintf(`SET LOCAL statement_timeout = 0; SELECT pg_advisory_xact_lock(%d)`, key)); err != nil {
		return 0, err
	}
	if version, err = Version(ctx, tx); err == nil && version > 0 { // new objects go beside the old ones
		_, err = tx.Exec(ctx, `SELECT set_config('search_path', `+home+`::regnamespace::text, true)`)
	}
	return version, err
}

// Migrate brings the schema up to date, whole or not at all.
func Migrate(ctx context.Context, conn *pgx.Conn) error {
	for tries := 1; ; tries++ {
		err := pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
			version, err := Version(ctx, tx)
			if err == nil && version < Latest() {
				version, err = Lock(ctx, tx)
			}
			if err != nil {
				return err
			}
			return Apply(ctx, tx, version, Latest())
		})
		// Running replicas take the tables in other orders than a migration does.
		if e, ok := errors.AsType[*pgconn.PgError](err); !ok || e.Code != "40P01" || tries == 10 {
			return dial.Advise(err)
		}
	}
}

// Apply runs the migrations after from, up to and including to. The caller holds the Lock.
func Apply(ctx context.Context, tx pgx.Tx, from, to int) error {
	if from >= to {
		return nil
	}
	if from > 0 {
		if _, err := tx.Exec(ctx, releaseGooseTable); err != nil {
			return fmt.Errorf("migrate the database: %w", err)
		}
	}
	for _, name := range files()[from:to] {
		text, err := fs.ReadFile(migrations.Files, name)
		if err == nil {
			_, err = tx.Exec(ctx, string(text))
		}
		if err != nil {
			return fmt.Errorf("apply the migration %s (PostgreSQL 14 or later): %w", name, err)
		}
	}
	// Every role may read it, so that a replica which lacks its grants is told so, and not that the schema is missing.
	_, err := tx.Exec(ctx, fmt.Sprintf(`CREATE TABLE IF NOT EXISTS %s (version integer NOT NULL); GRANT SELECT ON %[1]s TO PUBLIC;
		DELETE FROM %[1]s; INSERT INTO %[1]s VALUES (%d)`, VersionTable, to))
	return err
}

// releaseGooseTable drops the first release's record of migrations, unless another program has written to it too.
// That release then refuses to start on this schema, as it should.
var releaseGooseTable = fmt.Sprintf(`DO $$ BEGIN
	IF to_regclass('%s') IS NULL AND (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('goose_db_version')) = %s THEN
		IF (SELECT max(version_id) <= %d AND count(*) = count(DISTINCT version_id) FROM goose_db_version) THEN
			DROP TABLE goose_db_version;
		END IF;
	END IF;
END $$`, VersionTable, home, FirstRelease)

// Drop removes the objects of a version. It fails if anything else depends on them. The caller holds the Lock.
func Drop(ctx context.Context, tx pgx.Tx, version int) error {
	var functions []string
	for _, m := range made[:min(version, len(made))] {
		functions = append(functions, m.functions...)
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`DROP TABLE %s, %s; DROP FUNCTION %s()`,
		strings.Join(Tables(version), ", "), VersionTable, strings.Join(functions, "(), ")))
	return err
}
