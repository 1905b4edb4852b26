package pgtest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5"
)

// warmUp does once what each copy would otherwise do. Each statement gets a new connection.
var warmUp = []string{
	// Not the schema's own tables: the planner would take them for empty, as it does not after a real first start.
	"VACUUM FREEZE pg_class, pg_attribute, pg_type, pg_index, pg_constraint, pg_attrdef",
	// The first connection after a change of the catalog writes a cache file, which is copied too.
	"SELECT",
}

// template returns the name of a database with this schema. The first process on the server to ask makes it.
func (c *client) template(schema fs.FS, migrate func(url string) error) (name string, err error) {
	name, err = templateName(schema)
	if err != nil {
		return "", err
	}
	if err := c.exec("SELECT pg_advisory_lock(0)"); err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, c.exec("SELECT pg_advisory_unlock(0)")) }()
	var exists bool
	err = c.admin.QueryRow(context.Background(), "SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)", name).Scan(&exists)
	if err != nil || exists {
		return name, err
	}
	draft, err := c.create("template0")
	if err != nil {
		return "", err
	}
	if err := migrate(c.urlOf(draft)); err != nil {
		return "", err
	}
	for _, statement := range warmUp {
		if err := execAt(c.urlOf(draft), statement); err != nil {
			return "", err
		}
	}
	// The commit point: a process that fails or dies before it leaves no half-made template.
	return name, c.exec("ALTER DATABASE " + draft + " RENAME TO " + name)
}

func templateName(schema fs.FS) (string, error) {
	files, err := fs.Glob(schema, "*")
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	for _, file := range files {
		text, err := fs.ReadFile(schema, file)
		if err != nil {
			return "", err
		}
		fmt.Fprintf(sum, "%q %q\n", file, text)
	}
	return fmt.Sprintf("migrated_%.16x", sum.Sum(nil)), nil
}

func execAt(url, statement string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}
