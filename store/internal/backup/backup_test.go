package backup_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
	"github.com/agentroot/agentroot/store/internal/schema"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// filled returns a stopped registry whose text holds what COPY must escape.
func filled(t *testing.T, options ...func(*coretest.Options)) *coretest.Replica {
	r := coretest.New(t, options...)
	r.NewAgent("kept", "read")
	r.NewAgent("ended")
	r.Done(r.Revoke(t.Context(), r.Admin, api.Revoke{Type: api.RevokeAgent, Target: "ended", Reason: `\. \N 'é' \\`}))
	r.Pass(0)
	r.Stop()
	return r
}

// rows returns all that a backup must bring back.
func rows(t *testing.T, url string) string {
	var all []string
	db := coretest.OpenDB(t, url)
	for _, table := range schema.Tables(schema.Latest()) {
		if table != "tickets" && table != "fit_to_serve" {
			all = append(all, db.Column(fmt.Sprintf(`SELECT '%s' || t::text FROM %[1]s t ORDER BY 1`, table))...)
		}
	}
	return strings.Join(all, "\n")
}

// pgDump backs up a whole database, as the first release did.
func pgDump(r *coretest.Replica, url string) string {
	program, err := private.Binary("pg_dump")
	r.OK(err)
	path := filepath.Join(r.T.TempDir(), "dump")
	if out, err := exec.Command(program, "--format=custom", "--file", path, url).CombinedOutput(); err != nil {
		r.T.Fatalf("%v\n%s", err, out)
	}
	return path
}

func TestOtherProgramsTablesAreLeftAlone(t *testing.T) {
	t.Parallel()
	plain := pgtest.URL(t)
	db := coretest.OpenDB(t, plain)
	db.SQL(`CREATE SCHEMA reg; CREATE TABLE orders AS SELECT 1 id; CREATE TABLE reg.invoices AS SELECT 1 id;
		CREATE TABLE users AS SELECT 1 id`) // we have a table of that name too
	url := plain + "&search_path=reg"
	r := filled(t, func(o *coretest.Options) { o.DatabaseURL = url })
	want, ours := rows(t, url), r.BackUp()
	dumps := []string{ours, pgDump(r, plain)}

	for i, dump := range dumps {
		db.SQL(`INSERT INTO orders VALUES (2); INSERT INTO reg.invoices VALUES (2); INSERT INTO users VALUES (2);
			CREATE SCHEMA aside; ALTER TABLE reg.invoices SET SCHEMA aside; DROP SCHEMA reg CASCADE; ALTER SCHEMA aside RENAME TO reg`)
		started, err := store.Open(t.Context(), url) // a replica that starts meanwhile leaves bare tables
		r.OK(err)
		started.Close()
		r.OK(private.Load(t.Context(), url, dump))
		r.Is("the registry's rows", rows(t, url), want)
		for _, table := range []string{"orders", "reg.invoices", "users"} {
			r.Is("rows of "+table, db.Count(table), 2+i)
		}
	}

	archive, err := zip.OpenReader(ours)
	r.OK(err)
	defer archive.Close()
	names, err := fs.Glob(archive, "*")
	r.OK(err)
	r.Is("the files of a backup", names, "[activity.copy agent_counts.copy agent_keys.copy agent_labels.copy agents.copy backup.json "+
		"certificates.copy certificates_swept.copy checkpoint.copy cosignatures.copy credentials.copy ended_instances.copy head.copy identity.copy journal.copy "+
		"labelled.copy loose_keys.copy nonces.copy revocations.copy signing_keys.copy tiles.copy trust_rules.copy users.copy]")
}

func TestEveryValueComesBackWhateverTheServersSettings(t *testing.T) {
	t.Parallel()
	r := filled(t)
	r.DB().SQL(`ALTER TABLE agents ADD "an operator's note" int DEFAULT 7`)
	dump, target := filepath.Join(t.TempDir(), "dump"), pgtest.URL(t)
	r.OK(private.Dump(t.Context(), r.Options.DatabaseURL+"&DateStyle=SQL,DMY&IntervalStyle=sql_standard&TimeZone=Asia/Kolkata", dump))

	// Through a pipe, as from a decryption.
	pipe := filepath.Join(t.TempDir(), "pipe")
	r.OK(syscall.Mkfifo(pipe, 0o600))
	content, err := os.ReadFile(dump)
	r.OK(err)
	go func() { _ = os.WriteFile(pipe, content, 0o600) }() // Load reports what is missing
	r.OK(private.Load(t.Context(), target+"&DateStyle=SQL,MDY&TimeZone=America/Chicago", pipe))
	r.Is("rows", rows(t, target), rows(t, r.Options.DatabaseURL))
	r.Is("triggers left off", coretest.OpenDB(t, target).Count(`pg_trigger WHERE tgenabled = 'D'`), 0)
}

// rewritten returns a well-formed archive in which edit has changed one file. If it returns nothing, the file is left out.
func rewritten(r *coretest.Replica, whole []byte, name string, edit func(string) string) []byte {
	archive, err := zip.NewReader(bytes.NewReader(whole), int64(len(whole)))
	r.OK(err)
	var out bytes.Buffer
	writer := zip.NewWriter(&out)
	for _, file := range archive.File {
		if file.Name != name {
			r.OK(writer.Copy(file))
			continue
		}
		text, err := fs.ReadFile(archive, name)
		r.OK(err)
		if changed := edit(string(text)); changed != "" {
			w, err := writer.Create(name)
			r.OK(err)
			r.Done(io.WriteString(w, changed))
		}
	}
	r.OK(writer.Close())
	return out.Bytes()
}

func TestADamagedBackupLoadsNothing(t *testing.T) {
	t.Parallel()
	r := filled(t)
	whole, err := os.ReadFile(r.BackUp())
	r.OK(err)
	old, err := os.ReadFile(pgDump(r, r.Options.DatabaseURL))
	r.OK(err)
	manifest := func(from, to string) []byte {
		return rewritten(r, whole, "backup.json", func(text string) string { return strings.Replace(text, from, to, 1) })
	}
	target, path := coretest.Database(t), filepath.Join(t.TempDir(), "damaged")
	bare := rows(t, target)
	refused := func(content []byte, cause string) {
		t.Helper()
		r.OK(os.WriteFile(path, content, 0o600))
		if err := private.Load(t.Context(), target, path); err == nil || !strings.Contains(err.Error(), cause) {
			t.Fatalf("got %v, want %q", err, cause)
		}
	}
	refused(nil, "not a whole backup")
	refused(whole[:len(whole)-1], "not a whole backup")
	refused(old[:len(old)*9/10], "must be whole")
	refused(manifest(`"format":1`, `"format":2`), "upgrade the program")
	refused(manifest(`"schema_version":`, `"schema_version":9`), "upgrade the program")
	refused(manifest(`"name":"revocations"`, `"name":"orders"`), "lacks the table revocations")
	refused(manifest(`"columns":["`, `"columns":["x\") FROM PROGRAM 'true'; --","`), "load the table identity")
	refused(rewritten(r, whole, "revocations.copy", func(string) string { return "" }), "revocations.copy")

	archive, err := zip.NewReader(bytes.NewReader(whole), int64(len(whole)))
	r.OK(err)
	random := rand.New(rand.NewPCG(1, 2))
	for _, file := range archive.File {
		if file.Name == "revocations.copy" || file.Name == "agents.copy" || file.Name == "backup.json" {
			start, err := file.DataOffset()
			r.OK(err)
			flipped := bytes.Clone(whole)
			flipped[start+int64(file.CompressedSize64/2)] ^= byte(1 + random.IntN(255))
			refused(flipped, "Nothing was loaded")
		}
	}
	r.Is("the database", rows(t, target), bare)

	r.OK(os.WriteFile(path, whole, 0o600))
	r.OK(private.Load(t.Context(), target, path))
	refused(whole, "already holds a registry")
}

func TestATableThatHidesOursIsRefused(t *testing.T) {
	t.Parallel()
	r, target := filled(t), coretest.Database(t)
	db := coretest.OpenDB(t, target)
	db.SQL(`CREATE SCHEMA first; CREATE TABLE first.tickets AS SELECT 1 id`)
	err := private.Load(t.Context(), target+"&search_path=first,public", r.BackUp())
	if err == nil || !strings.Contains(err.Error(), "first.tickets hides the registry's of that name: add search_path=public") {
		t.Errorf("got %v", err)
	}
	r.Is("the other program's rows", db.Count("first.tickets"), 1)
}

func TestNoFileIsLeftOfAFailedBackup(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "dump")
	err := private.Dump(t.Context(), pgtest.URL(t), path)
	if _, missing := os.Stat(path); err == nil || !strings.Contains(err.Error(), "holds no registry") || missing == nil {
		t.Errorf("got %v, and the file gives %v", err, missing)
	}
}
