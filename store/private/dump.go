package private

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Dump writes the database at databaseURL, private or not, to a new file that only its owner can read.
func Dump(ctx context.Context, databaseURL, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("%w: name a new file in a directory that you can write", err)
	}
	err = runTool(ctx, "pg_dump", databaseURL, nil, file, "--format=custom", "--exclude-table-data=tickets", "--exclude-table-data=fit_to_serve")
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path) // half a dump must not pass for a backup
	}
	return err
}

// Load reads a dump into an empty database, whole or not at all.
func Load(ctx context.Context, databaseURL, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	args := []string{"--single-transaction", "--no-owner", "--no-privileges"}
	if bare, err := hasBareSchema(ctx, databaseURL); err != nil {
		return err
	} else if bare {
		args = append(args, "--clean", "--if-exists")
	}
	if err := runTool(ctx, "pg_restore", databaseURL, file, nil, args...); err != nil {
		return fmt.Errorf("%w\nNothing was loaded. The file must come from `registry backup`, and the database must be empty", err)
	}
	return nil
}

// hasBareSchema reports whether the database has the registry's tables with no registry in them, as
// a server that refused to start on it leaves them. A database that holds a registry is an error.
func hasBareSchema(ctx context.Context, databaseURL string) (bare bool, err error) {
	config, err := pgx.ParseConfig(databaseURL)
	if err != nil { // the message may quote the password
		return false, errors.New("the database URL is malformed: write it as postgres://user:password@host:5432/database")
	}
	config.ValidateConnect, config.DefaultQueryExecMode = pgconn.ValidateConnectTargetSessionAttrsReadWrite, pgx.QueryExecModeExec
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return false, err
	}
	defer conn.Close(ctx)
	if err := conn.QueryRow(ctx, `SELECT to_regclass('fit_to_serve') IS NOT NULL`).Scan(&bare); err != nil || !bare {
		return false, err
	}
	if err = conn.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM identity)`).Scan(&bare); err == nil && !bare {
		err = errors.New("the database already holds a registry, so nothing was loaded: name an empty one, or leave out --dump to go on with this one")
	}
	return bare, err
}

// These follow libpq, since net/url refuses some URLs with several hosts.
var (
	urlParts = regexp.MustCompile(`(?s)^(postgres(?:ql)?://)(?:([^:@/]*)(?::[^@/]*)?(@))?([^?]*)\??(.*)`)
	setting  = regexp.MustCompile(`(?s)([^=\s\v]*)[\s\v]*=[\s\v]*(?:'(?:\\.|[^'\\])*'|(?:\\.?|[^\s\v\\])*)`)
)

func withoutPassword(databaseURL string) string {
	m := urlParts.FindStringSubmatch(databaseURL)
	if m == nil {
		return setting.ReplaceAllStringFunc(databaseURL, func(pair string) string {
			if setting.FindStringSubmatch(pair)[1] == "password" {
				return ""
			}
			return pair
		})
	}
	query := slices.DeleteFunc(strings.Split(m[5], "&"), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		name, _ = url.PathUnescape(strings.Trim(name, " "))
		return pair == "" || name == "password"
	})
	if len(query) > 0 {
		m[4] += "?" + strings.Join(query, "&")
	}
	return strings.Join(m[1:5], "")
}

// hidePassword moves the password to the environment: every user of the machine can read a command line.
func hidePassword(databaseURL string) (string, []string) {
	config, err := pgconn.ParseConfig(databaseURL)
	if err != nil || config.Password == "" {
		return databaseURL, nil
	}
	return withoutPassword(databaseURL), []string{"PGPASSWORD=" + config.Password}
}

func runTool(ctx context.Context, name, databaseURL string, in, out *os.File, args ...string) error {
	program, err := Binary(name)
	if err != nil {
		return err
	}
	databaseURL, env := hidePassword(databaseURL)
	if name == "pg_restore" { // of several hosts, the first may be a standby
		env = append(env, "PGTARGETSESSIONATTRS=read-write")
	}
	var messages strings.Builder
	cmd := exec.CommandContext(ctx, program, append(args, "--no-password", "--dbname="+databaseURL)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), &messages
	if in != nil {
		cmd.Stdin = in
	} else {
		cmd.Stdout = out
	}
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s failed (%w): %.500s", name, err, strings.TrimSpace(messages.String()))
	}
	return nil
}
