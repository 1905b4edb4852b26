// Command registry is the agentroot server, and the commands that go straight to its database.
package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"github.com/agentroot/agentroot/internal/cli"
)

type grammar struct {
	Serve        serveCmd        `cmd:"" help:"Run the registry." example:"registry serve\nregistry serve --database-url postgres://agentroot@db.example.com/agentroot --listen :8420 --public-url https://registry.example.com --tls-cert tls.crt --tls-key tls.key"`
	Migrate      migrateCmd      `cmd:"" help:"Bring the database's schema up to date. serve does this too." example:"registry migrate --database-url postgres://owner@db.example.com/agentroot"`
	RecoverAdmin recoverAdminCmd `cmd:"" help:"Make a new admin credential, and print it." example:"registry recover-admin"`
	Reseal       resealCmd       `cmd:"" help:"Seal the software keys under a new master key." example:"registry reseal"`
	ImportKey    importKeyCmd    `cmd:"" help:"Make an existing private key the spare of a purpose." example:"registry import-key root.pem --purpose root\nregistry import-key 'pkcs11:object=root-2' --purpose root --pkcs11-uri URI"`
	ReplaceKeys  replaceKeysCmd  `cmd:"" help:"Make new signing keys in place of those whose private halves are lost." example:"registry replace-keys\nregistry replace-keys --yes --signer pkcs11 --pkcs11-uri URI"`
	CheckToken   checkTokenCmd   `cmd:"" help:"Find out, with throwaway keys, what a PKCS#11 token can do and which flags to use." example:"registry check-token --pkcs11-uri 'pkcs11:token=agentroot?module-path=/usr/lib/softhsm/libsofthsm2.so&pin-source=pin'"`
	Backup       backupCmd       `cmd:"" help:"Back up the database to a file, while the registry runs or not." example:"registry backup agentroot.dump"`
	Restore      restoreCmd      `cmd:"" help:"Make a database from a backup safe to serve." example:"registry restore --dump agentroot.dump --revocations revocations.json\nregistry restore --check --dump agentroot.dump"`
	Version      versionCmd      `cmd:"" help:"Show the version." example:"registry version"`
	Completion   cli.Completion  `cmd:"" help:"Print a shell's completion script." example:"source <(registry completion bash)"`
}

type versionCmd struct{}

func (versionCmd) Run() error {
	_, err := fmt.Println("registry", cli.Version())
	return err
}

func main() {
	os.Exit(cli.Run("registry", "The root registry and certificate authority for AI agents.", &grammar{},
		kong.DefaultEnvars("REGISTRY"), kong.Vars{"listen": cli.DefaultListen, "dataDir": cli.DefaultDataDir()}))
}
