package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/pgtest"
)

// One data directory lives through it all, since making a database is slow.
func TestLifeOfADataDirectory(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(sharedDir(t), "it's my data")
	r := harness.Serve(t, dir)
	jwks := expectGet(t, r.URL+"/v1/jwks", "", 200)
	harness.Eventually(t, "the next command", func() error {
		if !strings.Contains(r.Output(), `it'\''s my data' agents register`) {
			return fmt.Errorf("%s", r.Output())
		}
		return nil
	})
	for _, name := range []string{"admin.credential", "master.key"} {
		secret, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		if info, _ := os.Stat(filepath.Join(dir, name)); info.Mode() != 0o600 || strings.Contains(r.Output(), strings.TrimSpace(string(secret))) {
			t.Errorf("%s has the mode %v, or was printed", name, info.Mode())
		}
	}
	expectExit(t, 1, "another registry", "serve", "--data-dir", dir)
	recovered := regexp.MustCompile(`agr_\w+`).FindString(expectExit(t, 0, "saved", "recover-admin", "--data-dir", dir))
	expectGet(t, r.URL+"/v1/credentials", recovered, 200)

	registered, revoked := killUnderLoad(t, r)
	r.Start(t)
	if expectGet(t, r.URL+"/v1/jwks", "", 200) != jwks || r.Admin != recovered {
		t.Error("the keys or the admin credential changed")
	}
	list := expectGet(t, r.URL+"/v1/revocations", "", 200)
	for id, aid := range registered.Range {
		if got := expectGet(t, fmt.Sprint(r.URL, "/v1/agents/", id, "/aid"), r.Admin, 200); got != aid {
			t.Errorf("%s has the AID %s, and was given %s", id, got, aid)
		}
	}
	for id := range revoked.Range {
		if !strings.Contains(list, fmt.Sprintf("%q", id)) {
			t.Errorf("the revocation of %s was acknowledged, and is lost", id)
		}
	}

	if r.Stop(); !r.Cmd.ProcessState.Success() {
		t.Errorf("after SIGTERM: %v\n%s", r.Cmd.ProcessState, r.Output())
	}
	must(t, os.RemoveAll(filepath.Join(dir, "postgres")))
	expectExit(t, 1, "database is gone", "serve", "--data-dir", dir)
}

// killUnderLoad returns what was acknowledged before the kill: AIDs by id, and revoked ids.
func killUnderLoad(t *testing.T, r *harness.Registry) (registered, revoked *sync.Map) {
	registered, revoked = new(sync.Map), new(sync.Map)
	var clients sync.WaitGroup
	var count atomic.Int64
	for client := range 16 {
		clients.Go(func() {
			for i := range 1000 {
				id := fmt.Sprint("agent-", client, "-", i)
				public, _, _ := ed25519.GenerateKey(nil)
				status, body := send(http.MethodPost, r.URL+"/v1/agents", r.Admin,
					fmt.Sprintf(`{"agent_id":%q,"public_key":{"kty":"OKP","crv":"Ed25519","x":%q}}`, id, base64.RawURLEncoding.EncodeToString(public)))
				var record api.Agent
				if status != 201 || json.Unmarshal([]byte(body), &record) != nil {
					return
				}
				registered.Store(id, string(record.AID))
				if status, _ := send(http.MethodPost, r.URL+"/v1/revoke", r.Admin, `{"type":"agent","target":"`+id+`"}`); status == 200 {
					revoked.Store(id, true)
					count.Add(1)
				}
			}
		})
	}
	harness.Eventually(t, "load", func() error {
		if count.Load() < 200 {
			return fmt.Errorf("%d revocations so far", count.Load())
		}
		return nil
	})
	r.Kill()
	clients.Wait()
	return registered, revoked
}

// served waits for a process to announce its URL.
func served(t *testing.T, p *harness.Process) (url string) {
	t.Helper()
	harness.Eventually(t, "the registry to serve", func() error {
		found := regexp.MustCompile(`is serving at (\S+)\n`).FindStringSubmatch(p.Output())
		if found == nil {
			return fmt.Errorf("%s", p.Output())
		}
		url = found[1]
		return nil
	})
	return url
}

func TestAnOrdinaryUserWithVariablesAlone(t *testing.T) {
	t.Parallel()
	home := sharedDir(t)
	cmd := exec.Command(harness.Program(t, "registry"), "serve")
	cmd.Dir, cmd.Env = home, []string{"PATH=" + os.Getenv("PATH"), "REGISTRY_DATA_DIR=my data", "REGISTRY_LISTEN=127.0.0.1:0",
		"REGISTRY_PRIVATE_READS=true", "REGISTRY_JWKS_MAX_AGE=1d", "REGISTRY_ROOT_ALGORITHM=ecdsa-p256", "REGISTRY_VERSION=1.2"}
	if os.Geteuid() == 0 {
		const nobody = 65534
		must(t, os.Chown(home, nobody, nobody))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	url := served(t, harness.Start(t, cmd))
	admin, err := os.ReadFile(filepath.Join(home, "my data", "admin.credential"))
	must(t, err)
	expectGet(t, url+"/v1/revocations", "", 401)
	expectGet(t, url+"/v1/revocations", strings.TrimSpace(string(admin)), 200)
	if jwks := expectGet(t, url+"/v1/jwks", "", 200); strings.Contains(jwks, "Ed25519") {
		t.Errorf("the root is not P-256: %s", jwks)
	}
}

func TestEachFlagIsAVariableOfTheSameName(t *testing.T) {
	t.Parallel()
	help := expectExit(t, 0, "--pkcs11-module", "serve", "--help")
	for _, flag := range regexp.MustCompile(`(?m)^ +--([a-z0-9-]+)`).FindAllStringSubmatch(help, -1) {
		if name := "$REGISTRY_" + strings.ToUpper(strings.ReplaceAll(flag[1], "-", "_")); flag[1] != "version" && !strings.Contains(help, name+")") {
			t.Errorf("--%s is not %s", flag[1], name)
		}
	}
}

func TestBadFlagsAreRefusedByName(t *testing.T) {
	t.Parallel()
	// The port is held, so an attempt to bind it would fail with another message.
	held, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer held.Close()
	_, port, _ := net.SplitHostPort(held.Addr().String())
	dir := t.TempDir()
	for _, host := range []string{"", "0.0.0.0", "[::]"} {
		expectExit(t, 2, "--allow-plain-http", "serve", "--data-dir", dir, "--listen", host+":"+port)
	}
	expectExit(t, 1, "choose another with --listen", "serve", "--data-dir", dir, "--listen", held.Addr().String())
	for _, flag := range []string{"--tls-cert=a", "--public-url=example.com", "--public-url=https://a@example.com", "--issuer=a\x1b", "--aid-ttl=0s",
		"--token-ttl=9999999999d", "--signer=pkcs11", "--pkcs11-token=a", "--root-algorithm=rsa", "--rate-limit=-1", "--trusted-proxy=10.0.0.0/33"} {
		name, _, _ := strings.Cut(flag, "=")
		expectExit(t, 2, name, "serve", "--data-dir", dir, flag)
	}
	if out := expectExit(t, 1, "malformed", "migrate", "--data-dir", dir, "--database-url", "postgres://user:hunter2%@[/db"); strings.Contains(out, "hunter2") {
		t.Errorf("the password was printed: %s", out)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("refused starts left %v", left)
	}
}

func TestReplicasStartTogetherAndNeverMakeASecondRoot(t *testing.T) {
	t.Parallel()
	database, dir := pgtest.URL(t), t.TempDir()
	masterKey := filepath.Join(dir, "master.key")
	args := func(replica int, more ...string) []string {
		return append([]string{"serve", "--listen", "127.0.0.1:0", "--data-dir", filepath.Join(dir, fmt.Sprint(replica)),
			"--database-url", database, "--master-key-file", masterKey}, more...)
	}
	var replicas []*harness.Process
	for i := range 3 {
		replicas = append(replicas, harness.Start(t, exec.Command(harness.Program(t, "registry"), args(i)...)))
	}
	sets := map[string]bool{}
	for _, replica := range replicas {
		sets[expectGet(t, served(t, replica)+"/v1/jwks", "", 200)] = true
	}
	if admins, _ := filepath.Glob(filepath.Join(dir, "*", "admin.credential*")); len(sets) != 1 || len(admins) != 1 {
		t.Errorf("%d key sets, and the admin credentials %q", len(sets), admins)
	}
	for _, replica := range replicas {
		replica.Stop()
	}

	expectExit(t, 1, "--issuer 127.0.0.1", args(0, "--issuer", "other.example.com")...)
	expectExit(t, 1, "database is gone", args(0, "--database-url", pgtest.URL(t))...)
	expectExit(t, 1, "--existing forbids a new root", args(4, "--existing", "--database-url", pgtest.URL(t))...)
	other := filepath.Join(dir, "other.key")
	expectExit(t, 1, "master key cannot be read", args(3, "--master-key-file", other)...)
	if _, err := os.Stat(other); err == nil {
		t.Error("a master key was made in place of the missing one")
	}
	must(t, os.WriteFile(other, []byte(hsm.NewMasterKey().Text()), 0o600))
	expectExit(t, 1, "is not the master key", args(0, "--master-key-file", other)...)

	conn, err := pgx.Connect(t.Context(), database)
	must(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), `UPDATE agentroot_schema SET version = 9999`)
	must(t, err)
	expectExit(t, 1, "upgrade the program", args(0)...)
}

func TestAClockFarFromTheDatabasesStopsTheStart(t *testing.T) {
	t.Parallel()
	url := pgtest.URL(t)
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), `CREATE FUNCTION public.clock_timestamp() RETURNS timestamptz LANGUAGE sql AS $$ SELECT now() - interval '1 year' $$`)
	must(t, err)
	expectExit(t, 1, "set the one that is wrong", "serve", "--listen", harness.FreeAddress(t), "--data-dir", t.TempDir(),
		"--database-url", url+"&search_path=public,pg_catalog")
}
