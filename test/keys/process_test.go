package keys_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func serve(t *testing.T, args ...string) (*harness.Registry, *operator) {
	database := pgtest.URL(t)
	r := harness.Serve(t, t.TempDir(), append(args, "--database-url", database, "--rate-limit", "off")...)
	return r, connect(t, r.URL, r.Admin, database)
}

func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args, err, out)
	}
	return string(out)
}

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func tokenFlags(t *testing.T, token hsm.TokenConfig) []string {
	return []string{"--signer", "pkcs11", "--pkcs11-module", token.Module, "--pkcs11-token", token.Label, "--pkcs11-pin-file", write(t, token.PIN)}
}

// objects counts the token's files, so that it also sees halves that have no id.
func objects(token hsm.TokenConfig) int {
	files, _ := filepath.Glob(filepath.Join(hsmtest.Dir(token), "*-*.object"))
	return len(files)
}

func TestProcessesShareAToken(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	flags := append(tokenFlags(t, token), "--jwks-max-age", "0s")
	first, o := serve(t, flags...)
	tidy := func() {
		t.Helper()
		becomes(t, "loose keys", func() int { return o.db.Count("loose_keys") }, 0)
		equal(t, "objects on the token", objects(token), 2*len(o.db.LiveHandles()))
	}

	// A crash between making a key and committing it.
	undo := o.db.Inject("crash", "BEFORE INSERT ON signing_keys FOR EACH ROW", coretest.WaitAtGate)
	open := o.db.ShutGate()
	result := make(chan error, 1)
	go func() { result <- o.rotate(root) }()
	o.db.AwaitStall()
	first.Kill()
	open()
	undo()
	equal(t, "the rotation failed", <-result != nil, true)
	equal(t, "objects on the token", objects(token), 12)
	o.db.SQL(`UPDATE loose_keys SET noted_at = noted_at - interval '1 minute'; DELETE FROM tickets`)
	first.Start(t)
	tidy()

	// Both see each rotation fall due at the same moment, and one key is made for it.
	second := first.Replica(t)
	o.db.SQL(`CREATE TABLE drafts (handle text)`)
	o.db.Inject("witness", "AFTER INSERT ON loose_keys FOR EACH ROW", `INSERT INTO drafts VALUES (NEW.handle); PERFORM pg_sleep(0.3)`)
	for range 2 {
		spare := o.spare(aip.PurposeToken)
		o.db.SQL(`UPDATE head SET keys_version = keys_version + 1; NOTIFY agentroot;
			UPDATE signing_keys SET activated_at = now() - interval '8 days' WHERE purpose = 'token' AND status = 'active'`)
		becomes(t, "the active key", func() string { return o.active(aip.PurposeToken).Kid }, spare.Kid)
	}
	tidy()
	equal(t, "keys made", o.db.Count("drafts"), 2)
	must(t, connect(t, second.URL, second.Admin, o.db.Config().ConnString()).rotate(aip.PurposeToken))
}

func TestTokenWithoutEdDSA(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	conf, err := os.ReadFile(os.Getenv("SOFTHSM2_CONF"))
	must(t, err)
	database, dir, address := pgtest.URL(t), t.TempDir(), harness.FreeAddress(t)
	command := func(args ...string) *exec.Cmd {
		cmd := exec.Command(harness.Program(t, "registry"),
			slices.Concat([]string{"serve", "--database-url", database, "--data-dir", dir, "--listen", address}, tokenFlags(t, token), args)...)
		cmd.Env = append(os.Environ(), "SOFTHSM2_CONF="+write(t, string(conf)+"slots.mechanisms = CKM_EC_KEY_PAIR_GEN,CKM_ECDSA\n"))
		return cmd
	}
	out, err := command().CombinedOutput()
	equal(t, "the start", fmt.Sprint(err), "exit status 1")
	contains(t, string(out), "ecdsa-p256", "--root-algorithm")

	server := harness.Start(t, command("--root-algorithm", "ecdsa-p256"))
	becomes(t, "serving", func() bool { return strings.Contains(server.Output(), "is serving at") }, true)
	contains(t, server.Output(), "log's key is a software key")
	admin, err := os.ReadFile(filepath.Join(dir, "admin.credential"))
	must(t, err)
	o := connect(t, "http://"+address, strings.TrimSpace(string(admin)), database)
	must(t, coretest.Err(o.register("agent")))
	o.lookUp("agent")
	_, err = o.PrepareKey(o.ctx, api.PrepareKey{Purpose: root, Algorithm: aip.Ed25519})
	problem, ok := errors.AsType[*api.Problem](err)
	if !ok || problem.Status != http.StatusBadRequest || problem.Code != "algorithm_unsupported" {
		t.Fatalf("got %#v, want 400 algorithm_unsupported", err)
	}
	contains(t, problem.Detail, "ecdsa-p256")
	equal(t, "loose keys", o.db.Count("loose_keys"), 0)
	equal(t, "objects on the token", objects(token), 8)
}
