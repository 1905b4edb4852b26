// Package dial turns a database URL into connections, in one way for the server and for every command.
// None of its errors holds a password.
package dial

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Timeout bounds each call, so that a database that hangs looks like one that is down.
const Timeout = 10 * time.Second

var errMalformed = errors.New("the database URL is malformed, or names a file that cannot be read: " +
	"write it as postgres://user:password@host:5432/database, with any of % @ / ? in the password percent-encoded")

// Parse returns the settings of connections to a writable server.
func Parse(url string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errMalformed // pgx's message quotes the URL, and cannot always find the password in a malformed one
	}
	c := config.ConnConfig
	c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	if c.ConnectTimeout == 0 && strings.HasPrefix(c.Host, "/") && len(c.Fallbacks) == 0 {
		c.ConnectTimeout = Timeout // a local server that is slow to answer is only busy, and there is no other to try
	} else if c.ConnectTimeout == 0 {
		c.ConnectTimeout = 2 * time.Second // for each host, so that a silent one leaves time for the next
	}
	if c.RuntimeParams["application_name"] == "" {
		c.RuntimeParams["application_name"] = "agentroot"
	}
	// Parsing reads the password file and the certificates, which may be replaced while we run.
	config.BeforeConnect = func(_ context.Context, next *pgx.ConnConfig) error {
		if now, err := pgconn.ParseConfig(url); err == nil { // while files are half replaced, the old ones may still serve
			next.Password = now.Password
			next.TLSConfig = now.TLSConfig
			next.Fallbacks = now.Fallbacks
		}
		return nil
	}
	return config, nil
}

// Connect makes one connection, outside any pool. It prepares no statement, so it also works through a pooler.
func Connect(ctx context.Context, config *pgxpool.Config) (*pgx.Conn, error) {
	c := config.ConnConfig.Copy()
	c.DefaultQueryExecMode = pgx.QueryExecModeExec
	if err := config.BeforeConnect(ctx, c); err != nil {
		return nil, err
	}
	conn, err := pgx.ConnectConfig(ctx, c)
	if err == nil {
		return conn, nil
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && e.Code == "42704" {
		return nil, fmt.Errorf("PostgreSQL does not know a parameter, which may be the rest of a password, or %w", errMalformed)
	}
	if mayShowPassword(c) {
		return nil, errMalformed
	}
	return nil, fmt.Errorf("connect to the database: %w", err)
}

// mayShowPassword reports whether a slip in the URL seems to have moved some of the password into a name, which errors quote.
func mayShowPassword(c *pgx.ConnConfig) bool {
	names := fmt.Sprint(c.Database, c.RuntimeParams)
	for _, server := range append([]*pgconn.FallbackConfig{{Host: c.Host}}, c.Fallbacks...) {
		if !strings.HasPrefix(server.Host, "/") { // a socket's directory may have any name
			names += server.Host
		}
	}
	// Some services put an @ in users' names.
	return strings.Contains(names, "@") || strings.Contains(names+c.User, "password=")
}

// Advise adds the remedy to an error that comes from the way the database was set up.
func Advise(err error) error {
	switch e, ok := errors.AsType[*pgconn.PgError](err); {
	case !ok:
	case e.Code == "42501":
		return fmt.Errorf("%w: run `registry migrate` and `registry restore` as the owner of the tables, and after each grants.sql for the replicas' role", err)
	case e.Code == "42P07", e.Code == "42723":
		return fmt.Errorf("%w: another program has that name, so give the registry a schema of its own, with search_path in the URL", err)
	case e.Code == "3F000":
		return fmt.Errorf("%w: create the schema that search_path names, and let this role use it", err)
	}
	return err
}
