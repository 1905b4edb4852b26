package store

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/agentroot/agentroot/migrations"
)

const migrationLock = 0x6167656e74 // "agent"

// migrate holds its lock on conn. goose makes a connection of its own, if there is work for it.
func migrate(ctx context.Context, conn *pgx.Conn, config pgx.ConnConfig) error {
	db := stdlib.OpenDB(config)
	defer db.Close()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, migrations.Files)
	if err != nil {
		return err
	}
	var current int64
	if sources := provider.ListSources(); conn.QueryRow(ctx, `SELECT max(version_id) FROM `+goose.DefaultTablename, pgx.QueryExecModeExec).Scan(&current) == nil &&
		current == sources[len(sources)-1].Version {
		return nil
	}
	// Held by a transaction, not by a session as goose would, so that it also works through a pooler. It ends with conn.
	if _, err := conn.Exec(ctx, fmt.Sprintf(`BEGIN; SELECT pg_advisory_xact_lock(%d)`, migrationLock)); err != nil {
		return fmt.Errorf("lock the database for migration: %w", err)
	}
	current, known, err := provider.GetVersions(ctx)
	if err != nil {
		return fmt.Errorf("read the schema version (if this role may not create tables, run `registry migrate` as the owner first): %w", err)
	}
	if current > known {
		return fmt.Errorf("the database has schema version %d, newer than this program's %d: upgrade the program", current, known)
	}
	if _, err := provider.Up(ctx); err != nil {
		return fmt.Errorf("migrate the database (PostgreSQL 14 or later, as the owner of its tables): %w", err)
	}
	return nil
}
