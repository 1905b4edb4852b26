package backup

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/store/internal/dial"
	"github.com/agentroot/agentroot/store/internal/schema"
)

// A source is a backup of either kind.
type source struct {
	version int
	// each hands over the rows of the named tables, in the text format of COPY.
	each func(tables []string, load func(table, io.Reader) error) error
}

// Load puts a backup into a database that holds no registry, and migrates it, whole or not at all.
// pgRestore finds that program, which only a dump of the first release needs.
func Load(ctx context.Context, url string, file *os.File, pgRestore func() (string, error)) error {
	config, err := dial.Parse(url)
	if err != nil {
		return err
	}
	conn, err := dial.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return dial.Advise(pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) (err error) {
		if _, err := tx.Exec(ctx, portable); err != nil {
			return err
		}
		var from source
		if isDump(file) {
			from, err = openDump(ctx, tx, file, pgRestore)
		} else {
			from, err = openArchive(file)
		}
		switch {
		case err != nil:
			return err
		case from.version < schema.FirstRelease || from.version > schema.Latest():
			return fmt.Errorf("the backup has schema version %d, and this program knows up to %d: upgrade the program", from.version, schema.Latest())
		}
		if err := makeRoom(ctx, tx, from.version); err != nil {
			return err
		}
		if err := fill(ctx, tx, from); err != nil {
			return err
		}
		return schema.Apply(ctx, tx, from.version, schema.Latest())
	}))
}

func openArchive(file *os.File) (source, error) {
	info, err := file.Stat()
	if err != nil {
		return source{}, err
	}
	var text []byte
	var m manifest
	archive, err := zip.NewReader(file, info.Size())
	if err == nil {
		text, err = fs.ReadFile(archive, manifestName)
	}
	if err == nil {
		err = strictjson.Unmarshal(text, &m)
	}
	switch {
	case err != nil:
		return source{}, fmt.Errorf("the file is not a whole backup from `registry backup` (%w)", err)
	case m.Format != format:
		return source{}, fmt.Errorf("the backup has format %d, and this program reads %d: upgrade the program", m.Format, format)
	}
	return source{version: m.SchemaVersion, each: func(tables []string, load func(table, io.Reader) error) error {
		for _, t := range m.Tables {
			if !slices.Contains(tables, t.Name) {
				continue
			}
			rows, err := archive.Open(t.file())
			if err != nil {
				return err
			}
			if err := errors.Join(load(t, rows), rows.Close()); err != nil { // the reader checks the archive's checksum at its end
				return err
			}
		}
		return nil
	}}, nil
}

// makeRoom leaves the registry's tables at a version. It keeps those that are there if it can, and so their grants.
func makeRoom(ctx context.Context, tx pgx.Tx, version int) error {
	current, err := schema.Lock(ctx, tx)
	if err == nil && current > 0 {
		_, err = tx.Exec(ctx, `LOCK TABLE identity IN SHARE MODE`) // against a replica's first start
	}
	if err != nil {
		return err
	}
	if holds, err := holdsRegistry(ctx, tx, current); err != nil {
		return err
	} else if holds {
		return errors.New("the database already holds a registry: name an empty one, or leave out --dump to go on with this one")
	}
	if current > version {
		if err := schema.Drop(ctx, tx, current); err != nil {
			return err
		}
		current = 0
	}
	return schema.Apply(ctx, tx, current, version)
}

func fill(ctx context.Context, tx pgx.Tx, from source) error {
	forEachTable := func(statement string) (err error) {
		for _, name := range schema.Tables(from.version) {
			if err == nil {
				_, err = tx.Exec(ctx, fmt.Sprintf(statement, name))
			}
		}
		return err
	}
	// The triggers guard against edits of history, and would refuse history itself. A migration may have left a first row.
	if err := forEachTable(`ALTER TABLE %s DISABLE TRIGGER USER; DELETE FROM %[1]s`); err != nil {
		return err
	}
	missing := kept(from.version)
	err := from.each(kept(from.version), func(t table, rows io.Reader) error {
		missing = slices.DeleteFunc(missing, func(name string) bool { return name == t.Name })
		if err := addForeignColumns(ctx, tx, t); err != nil {
			return err
		}
		if _, err := tx.Conn().PgConn().CopyFrom(ctx, rows, `COPY `+t.sql()+` FROM STDIN`); err != nil {
			return fmt.Errorf("load the table %s: %w", t.Name, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(missing) > 0 {
		return fmt.Errorf("the backup lacks the table %s", missing[0])
	}
	if _, err := tx.Exec(ctx, `SELECT setval(pg_get_serial_sequence('signing_keys', 'id'), max(id)) FROM signing_keys`); err != nil {
		return err
	}
	return forEachTable(`ALTER TABLE %s ENABLE TRIGGER USER`)
}

// addForeignColumns keeps, as text, any column that an operator had added to a table.
func addForeignColumns(ctx context.Context, tx pgx.Tx, t table) error {
	var statements strings.Builder
	for _, column := range t.Columns {
		fmt.Fprintf(&statements, `ALTER TABLE %s ADD IF NOT EXISTS %s text;`, pgx.Identifier{t.Name}.Sanitize(), pgx.Identifier{column}.Sanitize())
	}
	_, err := tx.Exec(ctx, statements.String())
	return err
}
