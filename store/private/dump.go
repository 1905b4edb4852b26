package private

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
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
	if err := runTool(ctx, "pg_restore", databaseURL, file, nil, "--single-transaction", "--no-owner", "--no-privileges"); err != nil {
		return fmt.Errorf("%w\nNothing was loaded. The file must come from `registry backup`, and the database must be empty", err)
	}
	return nil
}

func runTool(ctx context.Context, name, databaseURL string, in, out *os.File, args ...string) error {
	program, err := Binary(name)
	if err != nil {
		return err
	}
	env := os.Environ()
	if u, err := url.Parse(databaseURL); err == nil && u.User != nil {
		if password, ok := u.User.Password(); ok { // every user of the machine can read a command line
			u.User = url.User(u.User.Username())
			databaseURL, env = u.String(), append(env, "PGPASSWORD="+password)
		}
	}
	var messages strings.Builder
	cmd := exec.CommandContext(ctx, program, append(args, "--no-password", "--dbname="+databaseURL)...)
	cmd.Env, cmd.Stderr = env, &messages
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
