//go:build e2e

package readme

import (
	"crypto/rand"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/guide"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/issuertest"
)

// One certificate serves the registry and the database. It is not Ed25519, with which PostgreSQL cannot bind a password to the channel.
const certificates = `
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
	-keyout tls.key -out tls.crt
cp tls.crt db-ca.crt
`

// host stands in for what needs root on a machine of its own. test/deploy follows the guide with the real package and systemd.
const host = `
apt-get() {
	make -s -C "$CLONE" install DESTDIR="$ROOT" PREFIX=/usr
	mkdir -p "$ROOT"/{etc/agentroot,etc/cron.d,var/backups}
	PATH=$ROOT/usr/bin:$PATH
}
chown() { ls "${@:2}"; }
replica() { exec env -i PATH="$PATH" $(cat "$ROOT/etc/agentroot/agentroot.env") registry serve "$@"; }
systemctl() {
	[ "$1" != restart ] || { kill $!; wait $!; }
	replica --data-dir "$ROOT/var/lib/agentroot" &
}
`

// The page has no commands for these: a second replica with the first one's settings, at which a person signs in.
const secondReplica = `
replica --data-dir "$ROOT/second" --listen "$SECOND" &
curl -sS --retry 30 --retry-delay 1 --retry-connrefused "https://$SECOND/ready"
unset REGISTRY_CREDENTIAL_FILE
export XDG_CONFIG_HOME=$ROOT/config
registryctl login --no-browser 2>&1 | while read -r line; do
	link=$(grep -o 'http://[^ ]*/authorize[^ ]*' <<<"$line") || continue
	curl -sSfL -o /dev/null "$link"
done
registryctl credentials list
registryctl verify probe.json --url "https://$SECOND" || true
kill $(jobs -p) && wait
`

func TestTheProductionGuide(t *testing.T) {
	provider := issuertest.NewProvider(t, time.Now)
	provider.Secret = rand.Text()
	provider.SignInAs(issuertest.Members{"aud": "agentroot", "email": "lead@example.com", "email_verified": true, "groups": []string{"platform"}})

	r, root := newReader(t), t.TempDir()
	r.dir = t.TempDir()
	harness.Run(t, r.dir, r.shell(certificates+"echo "+provider.Secret+" >client-secret"))
	trusted := filepath.Join(r.dir, "tls.crt")
	r.env = append(r.env, "CLONE="+clone, "ROOT="+root, "SECOND="+harness.FreeAddress(t), "SSL_CERT_FILE="+trusted, "CURL_CA_BUNDLE="+trusted)
	r.replace = []string{
		"registry.example.com:8420", r.registry,
		"=:8420", "=" + r.registry,
		"db.example.com:5432", startDatabase(t, r.dir),
		"https://login.example.com", provider.URL,
	}
	for _, dir := range []string{"/etc/", "/var/", "/usr/"} {
		r.replace = append(r.replace, dir, root+dir)
	}
	steps := r.steps("docs/guide-production.md", 9)[1:] // the first builds the package
	before := guide.Step{Commands: host}
	after := guide.Step{Commands: secondReplica, Prints: []string{"…lead@example.com (admins)", "…agent_revoked"}}
	r.follow(slices.Concat([]guide.Step{before}, steps, []guide.Step{after})...)
}

// startDatabase returns the address of a PostgreSQL that demands TLS, and a password of all but its admin.
func startDatabase(t *testing.T, certificateDir string) string {
	files := map[string]string{"hba.conf": "hostssl all postgres all trust\nhostssl all all all scram-sha-256\n"}
	for _, name := range []string{"tls.crt", "tls.key"} {
		text, err := os.ReadFile(filepath.Join(certificateDir, name))
		harness.OK(t, err)
		files[name] = string(text)
	}
	dir, address := harness.ServerDir(t, files), harness.FreeAddress(t)
	host, port, _ := net.SplitHostPort(address)
	program := func(name string) string {
		path, err := private.Binary(name)
		harness.OK(t, err)
		return path
	}
	harness.Run(t, dir, harness.Unprivileged(dir, program("initdb"), "--no-sync", "-U", "postgres", "data"))
	harness.Start(t, harness.Unprivileged(dir, program("postgres"), "-D", "data", "-h", host, "-p", port, "-k", "",
		"--hba_file=hba.conf", "--ssl=on", "--ssl_cert_file=../tls.crt", "--ssl_key_file=../tls.key"))
	harness.Eventually(t, "PostgreSQL", func() error {
		return harness.Unprivileged(dir, program("pg_isready"), "-h", host, "-p", port, "-U", "postgres").Run()
	})
	return address
}
