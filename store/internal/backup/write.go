// Package backup writes the registry's tables to a file, and loads them again. It reads and changes nothing else in the database.
//
// A backup is a ZIP archive. It holds backup.json, and a file for each table in the text format of COPY,
// which every version of PostgreSQL reads.
package backup

import (
	"archive/zip"
	"compress/flate"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/store/internal/dial"
	"github.com/agentroot/agentroot/store/internal/schema"
)

const (
	manifestName = "backup.json"
	format       = 1
)

type manifest struct {
	Format        int     `json:"format"`
	SchemaVersion int     `json:"schema_version"`
	Tables        []table `json:"tables"`
}

type table struct {
	Name    string   `json:"name"`
	Columns []string `json:"columns"`
}

func (t table) file() string { return t.Name + ".copy" }

func (t table) sql() string {
	columns := make([]string, len(t.Columns))
	for i, name := range t.Columns {
		columns[i] = pgx.Identifier{name}.Sanitize()
	}
	return pgx.Identifier{t.Name}.Sanitize() + " (" + strings.Join(columns, ", ") + ")"
}

// kept returns the tables whose rows a backup holds. Tickets are sign-ins and leases, which must not come back.
// Without its row in fit_to_serve, no replica serves the database until it is restored.
func kept(version int) []string {
	return slices.DeleteFunc(schema.Tables(version), func(name string) bool { return name == "tickets" || name == "fit_to_serve" })
}

// portable makes COPY's text the same whatever a server or a role has set, and lifts their limits on time.
const portable = `SET LOCAL client_encoding = 'UTF8'; SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL IntervalStyle = 'postgres';
	SET LOCAL TimeZone = 'UTC'; SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0`

// Write backs up the registry at url as of one moment, at whichever version its schema has.
func Write(ctx context.Context, url string, out io.Writer) error {
	config, err := dial.Parse(url)
	if err != nil {
		return err
	}
	conn, err := dial.Connect(ctx, config)
	if err != nil { // with no writable server, a standby will do
		config.ConnConfig.ValidateConnect = nil
		if conn, err = dial.Connect(ctx, config); err != nil {
			return err
		}
	}
	defer conn.Close(ctx)
	archive := zip.NewWriter(out)
	archive.RegisterCompressor(zip.Deflate, func(w io.Writer) (io.WriteCloser, error) { return flate.NewWriter(w, flate.BestSpeed) })
	snapshot := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	if err := pgx.BeginTxFunc(ctx, conn, snapshot, func(tx pgx.Tx) error { return write(ctx, tx, archive) }); err != nil {
		return dial.Advise(err)
	}
	return archive.Close()
}

func write(ctx context.Context, tx pgx.Tx, archive *zip.Writer) error {
	if _, err := tx.Exec(ctx, portable); err != nil {
		return err
	}
	version, err := schema.Version(ctx, tx)
	if err != nil {
		return err
	}
	if holds, err := holdsRegistry(ctx, tx, version); err != nil {
		return err
	} else if !holds {
		return errors.New("the database holds no registry, so there is nothing to back up: check --data-dir and --database-url")
	}
	create := func(name string) (io.Writer, error) {
		return archive.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Deflate, Modified: time.Now()})
	}
	m := manifest{Format: format, SchemaVersion: version}
	for _, name := range kept(version) {
		t := table{Name: name}
		rows, _ := tx.Query(ctx, `SELECT attname::text FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum`, name)
		if t.Columns, err = pgx.CollectRows(rows, pgx.RowTo[string]); err != nil { // the query's error comes with the rows
			return err
		}
		file, err := create(t.file())
		if err != nil {
			return err
		}
		if _, err := tx.Conn().PgConn().CopyTo(ctx, file, `COPY `+t.sql()+` TO STDOUT`); err != nil {
			return err
		}
		m.Tables = append(m.Tables, t)
	}
	text, err := strictjson.Marshal(m)
	if err != nil {
		return err
	}
	file, err := create(manifestName)
	if err == nil {
		_, err = file.Write(text)
	}
	return err
}

// holdsRegistry is false for the bare tables that a refused start leaves.
func holdsRegistry(ctx context.Context, tx pgx.Tx, version int) (holds bool, err error) {
	if version > 0 {
		err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM identity)`).Scan(&holds)
	}
	return holds, err
}
