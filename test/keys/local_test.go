package keys_test

import (
	"crypto"
	"encoding/pem"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

// local is a command of the server's, run beside the replica.
func local(r *coretest.Replica, args ...string) *exec.Cmd {
	return exec.Command(harness.Program(r.T, "registry"), append(args,
		"--database-url", r.Options.DatabaseURL, "--master-key-file", r.Options.MasterKeyFile, "--data-dir", r.T.TempDir())...)
}

func fails(t *testing.T, cmd *exec.Cmd, words ...string) {
	t.Helper()
	out, err := cmd.CombinedOutput()
	equal(t, string(out), fmt.Sprint(err), "exit status 1")
	contains(t, string(out), words...)
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// works checks that the running replica can make keys, and that a new one can open them all.
func works(r *coretest.Replica) {
	r.T.Helper()
	r.OK(r.ForceRotation(aip.PurposeToken))
	r.Sibling().Stop()
}

func TestResealBesideRunningReplicas(t *testing.T) {
	t.Parallel()
	a := coretest.New(t)
	db := a.DB()
	shared, old := a.Options.MasterKeyFile, read(t, a.Options.MasterKeyFile)
	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(shared, link))
	b := a.Sibling(func(o *coretest.Options) { o.MasterKeyFile = link })
	must(t, os.Chmod(shared, 0o640))
	owner := os.Geteuid()
	if owner == 0 { // as under sudo
		owner = 65534
		must(t, os.Chown(shared, owner, -1))
	}
	db.SQL(`CREATE TABLE before AS SELECT sealed FROM signing_keys`)

	said := run(t, local(b, "reseal"))
	contains(t, said, "Sealed 5 keys")
	kept, _ := filepath.Glob(shared + ".old-*")
	equal(t, "files with an old key", len(kept), 1)
	contains(t, said, kept[0])
	equal(t, "the kept key is the old one", read(t, kept[0]) == old, true)
	equal(t, "the shared file has the old key", read(t, shared) == old, false)
	equal(t, "keys sealed as before", db.Count(`signing_keys JOIN before USING (sealed)`), 0)
	info, err := os.Stat(shared)
	must(t, err)
	equal(t, "mode", info.Mode(), fs.FileMode(0o640))
	equal(t, "owner", int(info.Sys().(*syscall.Stat_t).Uid), owner)
	works(a)
	works(b)
	withOld := local(a, "reseal")
	withOld.Args = append(withOld.Args, "--master-key-file", write(t, old))
	fails(t, withOld, "is not the master key")

	// Until a replica is given the new file it signs on, and says that something is wrong.
	next := filepath.Join(t.TempDir(), "next.key")
	run(t, local(a, "reseal", "--new-master-key-file", next))
	kept, _ = filepath.Glob(shared + ".old-*")
	equal(t, "files with an old key", len(kept), 2)
	a.AwaitHealth(api.Degraded)
	a.NewAgent("agent")
	a.Refused(a.ForceRotation(root), registry.Conflict, "signer_not_configured", "copy the registry's master key")
	must(t, os.Rename(next, shared))
	a.AwaitHealth(api.Healthy)
	works(a)
	fails(t, local(a, "reseal", "--new-master-key-file", shared), "is the current one")
}

func TestInterruptedReseal(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	db := r.DB()
	old := read(t, r.Options.MasterKeyFile)

	// Killed with the new key on disk, and its transaction open.
	undo := db.Inject("crash", "BEFORE UPDATE ON identity FOR EACH ROW", coretest.WaitAtGate)
	open := db.ShutGate()
	reseal := harness.Start(t, local(r, "reseal"))
	db.AwaitStall()
	reseal.Kill()
	open()
	undo()
	equal(t, "the master key is the old one", read(t, r.Options.MasterKeyFile) == old, true)
	works(r)
	run(t, local(r, "reseal"))
	works(r)

	// Ended after the commit, before the file is moved into place: the next start finishes it.
	r.Stop()
	run(t, local(r, "reseal", "--new-master-key-file", r.Options.MasterKeyFile+".new"))
	next := read(t, r.Options.MasterKeyFile+".new")
	works(r.Sibling())
	equal(t, "the master key is the new one", read(t, r.Options.MasterKeyFile) == next, true)
	_, err := os.Stat(r.Options.MasterKeyFile + ".new")
	equal(t, "no file is left over", os.IsNotExist(err), true)
}

func TestImportKey(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	file := func(key crypto.Signer, err error) string {
		must(t, err)
		text, err := keyfile.MarshalPrivate(key)
		must(t, err)
		return write(t, string(text))
	}
	key, err := jose.Generate(aip.P256)
	path := file(key, err)
	public, err := jose.NewPublicKey(key.Public())
	must(t, err)
	for range 2 {
		contains(t, run(t, local(r, "import-key", path)), public.Thumbprint(), "keys rotate root")
	}
	r.Refused(coretest.Err(r.RotateKey(t.Context(), r.Admin, api.RotateKey{Purpose: root})), registry.Conflict, "spare_not_ready")
	r.OK(r.ForceRotation(root))
	agent := r.NewAgent("agent")
	equal(t, "the AID's key", r.VerifiedAID("agent").RegistryKeyID, public.Thumbprint())

	spare := r.Spare(root)
	fails(t, local(r, "import-key", path, "--purpose", "token"), "never returns")
	fails(t, local(r, "import-key", file(agent.Key, nil)), "belongs to the agent")
	user := coretest.NewHolder("user@example.com")
	_, _, err = r.Enrol(t.Context(), r.Admin, api.Enrolment{ID: user.ID, PublicKey: user.PEM()})
	must(t, err)
	fails(t, local(r, "import-key", file(user.Key, nil)), "belongs to the user")
	fails(t, local(r, "import-key", file(jose.Generate("ecdsa-p384"))), "ecdsa-p256")
	fails(t, local(r, "import-key", write(t, public.PEM())), "public")
	equal(t, "the spare", r.Spare(root).Kid, spare.Kid)
	r.OK(r.Compromise(public.Thumbprint()))
	fails(t, local(r, "import-key", path), "never returns")
}

func TestImportEncryptedKey(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	key, err := jose.Generate(aip.P256)
	must(t, err)
	public, err := jose.NewPublicKey(key.Public())
	must(t, err)
	block, err := ssh.MarshalPrivateKeyWithPassphrase(key, "", []byte("sesame"))
	must(t, err)
	path := write(t, string(pem.EncodeToMemory(block)))
	fails(t, local(r, "import-key", path), "encrypted", "--passphrase-file")
	run(t, local(r, "import-key", path, "--passphrase-file", write(t, "sesame")))
	equal(t, "the spare", r.Spare(root).Kid, public.Thumbprint())
}
