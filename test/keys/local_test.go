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
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func (o *operator) masterKey() string { return o.replica.Options.Registry.MasterKeyFile }

// local is a command of the server's, run beside the replica.
func (o *operator) local(args ...string) *exec.Cmd {
	return exec.Command(harness.Program(o.t, "registry"), append(args,
		"--database-url", o.replica.Options.DatabaseURL, "--master-key-file", o.masterKey(), "--data-dir", o.t.TempDir())...)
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
func (o *operator) works() {
	o.t.Helper()
	o.rotate(aip.PurposeToken)
	o.sibling().replica.Stop()
}

func TestResealBesideRunningReplicas(t *testing.T) {
	t.Parallel()
	a := start(t)
	shared, old := a.masterKey(), read(t, a.masterKey())
	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(shared, link))
	b := a.sibling(func(o *registrytest.Options) { o.Registry.MasterKeyFile = link })
	must(t, os.Chmod(shared, 0o640))
	owner := os.Geteuid()
	if owner == 0 { // as under sudo
		owner = 65534
		must(t, os.Chown(shared, owner, -1))
	}
	a.sql(`CREATE TABLE before AS SELECT sealed FROM signing_keys`)

	contains(t, run(t, b.local("reseal")), "Sealed 5 keys")
	equal(t, "the shared file has the old key", read(t, shared) == old, false)
	equal(t, "keys sealed as before", a.count(`signing_keys JOIN before USING (sealed)`), 0)
	info, err := os.Stat(shared)
	must(t, err)
	equal(t, "mode", info.Mode(), fs.FileMode(0o640))
	equal(t, "owner", int(info.Sys().(*syscall.Stat_t).Uid), owner)
	a.works()
	b.works()
	withOld := a.local("reseal")
	withOld.Args = append(withOld.Args, "--master-key-file", write(t, old))
	fails(t, withOld, "is not the master key")

	// Until a replica is given the new file it signs on, and says that something is wrong.
	next := filepath.Join(t.TempDir(), "next.key")
	run(t, a.local("reseal", "--new-master-key-file", next))
	a.awaitHealth(api.Degraded)
	a.register("agent")
	refused(t, a.tryRotate(root), 409, "signer_not_configured", "copy the registry's master key")
	must(t, os.Rename(next, shared))
	a.awaitHealth(api.Healthy)
	a.works()
	fails(t, a.local("reseal", "--new-master-key-file", shared), "is the current one")
}

func TestInterruptedReseal(t *testing.T) {
	t.Parallel()
	o := start(t)
	old := read(t, o.masterKey())

	// Killed with the new key on disk, and its transaction open.
	undo := o.inject("crash", "BEFORE UPDATE ON identity FOR EACH ROW", stall)
	open := o.shutGate()
	reseal := harness.Start(t, o.local("reseal"))
	o.awaitStall()
	reseal.Kill()
	open()
	undo()
	equal(t, "the master key is the old one", read(t, o.masterKey()) == old, true)
	o.works()
	run(t, o.local("reseal"))
	o.works()

	// Ended after the commit, before the file is moved into place: the next start finishes it.
	o.replica.Stop()
	run(t, o.local("reseal", "--new-master-key-file", o.masterKey()+".new"))
	next := read(t, o.masterKey()+".new")
	o.sibling().works()
	equal(t, "the master key is the new one", read(t, o.masterKey()) == next, true)
	_, err := os.Stat(o.masterKey() + ".new")
	equal(t, "no file is left over", os.IsNotExist(err), true)
}

func TestKeyChangesRaceWithReseal(t *testing.T) {
	t.Parallel()
	a := start(t)
	b := a.sibling()
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 10 && err == nil; i++ {
			_, err = b.replica.Registry.Reseal(b.ctx, "")
		}
		done <- err
	}()
	for i := 0; i < 15 && len(done) == 0; i++ {
		a.rotate(aip.PurposeToken)
	}
	must(t, <-done)
	a.works()
}

func TestImportKey(t *testing.T) {
	t.Parallel()
	o := start(t)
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
		contains(t, run(t, o.local("import-key", path)), public.Thumbprint(), "keys rotate root")
	}
	refused(t, errOf(o.RotateKey(o.ctx, api.RotateKey{Purpose: root})), 409, "spare_not_ready")
	o.rotate(root)
	_, agentKey := o.register("agent")
	equal(t, "the AID's key", o.lookUp("agent").RegistryKeyID, public.Thumbprint())

	spare := o.spare(root)
	fails(t, o.local("import-key", path, "--purpose", "token"), "never returns")
	fails(t, o.local("import-key", file(agentKey, nil)), "belongs to the agent")
	userKey, err := jose.Generate(aip.Ed25519)
	must(t, err)
	must(t, errOf(o.Enrol(o.ctx, "user@example.com", userKey.Public())))
	fails(t, o.local("import-key", file(userKey, nil)), "belongs to the user")
	fails(t, o.local("import-key", file(jose.Generate("ecdsa-p384"))), "ecdsa-p256")
	fails(t, o.local("import-key", write(t, public.PEM())), "public")
	equal(t, "the spare", o.spare(root).Kid, spare.Kid)
	o.revoke(public.Thumbprint())
	fails(t, o.local("import-key", path), "never returns")
}

func TestImportEncryptedKey(t *testing.T) {
	t.Parallel()
	o := start(t)
	key, err := jose.Generate(aip.P256)
	must(t, err)
	public, err := jose.NewPublicKey(key.Public())
	must(t, err)
	block, err := ssh.MarshalPrivateKeyWithPassphrase(key, "", []byte("sesame"))
	must(t, err)
	path := write(t, string(pem.EncodeToMemory(block)))
	fails(t, o.local("import-key", path), "encrypted", "--passphrase-file")
	run(t, o.local("import-key", path, "--passphrase-file", write(t, "sesame")))
	equal(t, "the spare", o.spare(root).Kid, public.Thumbprint())
}
