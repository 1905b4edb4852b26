package backup

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/internal/schema"
)

// The first release backed up a whole database with pg_dump. Here pg_restore only prints the rows of
// the registry's tables, and never connects: so nothing else in the dump, and no statement of its own, runs.

func isDump(file *os.File) bool {
	magic := make([]byte, 5)
	_, err := file.ReadAt(magic, 0)
	return err == nil && string(magic) == "PGDMP"
}

type dump struct {
	ctx     context.Context
	program string
	file    *os.File
}

var (
	registrySchema = regexp.MustCompile(`(?m)^\d+; \d+ \d+ TABLE (.+) fit_to_serve `)
	copyStatement  = regexp.MustCompile(`^COPY .+\."?(\w+)"? \((.+)\) FROM stdin;\n$`)
)

func openDump(ctx context.Context, tx pgx.Tx, file *os.File, pgRestore func() (string, error)) (source, error) {
	program, err := pgRestore()
	if err != nil {
		return source{}, fmt.Errorf("this backup is in pg_dump's format, and %w", err)
	}
	d := dump{ctx: ctx, program: program, file: file}
	name, err := d.findSchema(tx)
	if err != nil {
		return source{}, err
	}
	from := source{version: schema.FirstRelease, each: func(tables []string, load func(table, io.Reader) error) error {
		args := []string{"--data-only", "--file=-", "--schema=" + name}
		for _, t := range tables {
			args = append(args, "--table="+t)
		}
		return d.run(args, func(script *bufio.Reader) error { return eachCopy(script, tables, load) })
	}}
	// An operator's own dump may be of a later version.
	err = from.each([]string{schema.VersionTable}, func(_ table, row io.Reader) error {
		_, err := fmt.Fscan(row, &from.version)
		return err
	})
	return from, err
}

// findSchema returns the schema of the dump's registry or, if it has several, the one that tx would write to.
func (d dump) findSchema(tx pgx.Tx) (string, error) {
	var names []string
	err := d.run([]string{"--list"}, func(list *bufio.Reader) error {
		text, err := io.ReadAll(list)
		for _, match := range registrySchema.FindAllSubmatch(text, -1) {
			if !bytes.HasPrefix(match[1], []byte("DATA ")) {
				names = append(names, string(match[1]))
			}
		}
		return err
	})
	var current string
	if err == nil {
		err = tx.QueryRow(d.ctx, `SELECT coalesce(current_schema(), '')`).Scan(&current)
	}
	switch {
	case err != nil:
		return "", err
	case len(names) == 1:
		return names[0], nil
	case slices.Contains(names, current):
		return current, nil
	}
	return "", fmt.Errorf("the dump holds %d registries %q: it must hold one, or search_path in the URL must name one's schema", len(names), names)
}

// run hands pg_restore's output to read.
func (d dump) run(args []string, read func(*bufio.Reader) error) error {
	if _, err := d.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	var messages strings.Builder
	cmd := exec.CommandContext(d.ctx, d.program, args...)
	cmd.Stdin = d.file
	cmd.Stderr = &messages
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	err = read(bufio.NewReader(out))
	out.Close() // ends the program, if read left early
	if failure := cmd.Wait(); failure != nil && (err == nil || messages.Len() > 0) {
		return fmt.Errorf("pg_restore cannot read the dump, which must be whole, and from its version or an older one (%w): %.500s",
			cmp.Or(err, failure), strings.TrimSpace(messages.String()))
	}
	return err
}

// eachCopy finds the rows of tables in a script.
func eachCopy(script *bufio.Reader, tables []string, load func(table, io.Reader) error) error {
	for {
		line, err := script.ReadString('\n')
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		match := copyStatement.FindStringSubmatch(line)
		if match == nil || !slices.Contains(tables, match[1]) {
			continue
		}
		t := table{Name: match[1], Columns: strings.Split(strings.ReplaceAll(match[2], `"`, ""), ", ")}
		if err := load(t, &copyRows{script: script}); err != nil {
			return err
		}
	}
}

// copyRows reads a script up to the line that ends a COPY.
type copyRows struct {
	script *bufio.Reader
	line   []byte
	ended  bool
}

func (r *copyRows) Read(p []byte) (n int, err error) {
	for n < len(p) && !r.ended {
		if len(r.line) == 0 {
			if r.line, err = r.script.ReadBytes('\n'); err != nil {
				return n, io.ErrUnexpectedEOF
			}
			r.ended = string(r.line) == "\\.\n"
			continue
		}
		copied := copy(p[n:], r.line)
		r.line = r.line[copied:]
		n += copied
	}
	if r.ended {
		err = io.EOF
	}
	return n, err
}
