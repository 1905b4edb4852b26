//go:build deploy

package deploy_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/guide"
)

// What the guide asks its reader to have. The machine's own cluster is the database, with an admin who is no superuser.
const prerequisites = `
echo 127.0.0.1 registry.example.com db.example.com >>/etc/hosts
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=DNS:registry.example.com,DNS:db.example.com \
	-keyout tls.key -out tls.crt
cp tls.crt db-ca.crt
cp tls.crt /usr/local/share/ca-certificates/
update-ca-certificates
cat tls.crt >/etc/ssl/certs/ssl-cert-snakeoil.pem
cat tls.key >/etc/ssl/private/ssl-cert-snakeoil.key
systemctl restart postgresql@*
runuser -u postgres -- psql -c "CREATE ROLE admin LOGIN CREATEROLE CREATEDB PASSWORD 'typed'"
echo secret >client-secret
cp /packages/*.deb .
`

func TestTheProductionGuide(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(checkout, "docs/guide-production.md"))
	ok(t, err)
	steps := guide.Steps(strings.NewReplacer(
		"database_admin=postgres", "database_admin=admin",
		`psql "postgres://$database_admin`, `PGPASSWORD=typed psql "postgres://$database_admin`,
	).Replace(string(page)))
	here(checkout).run(t, steps[0].Commands)
	sh := boot(t, filepath.Join(checkout, "dist"))
	sh.run(t, prerequisites)

	script := sh(`exec bash -c "$STEPS"`)
	script.Env = append(script.Env, "STEPS="+guide.Script(steps[1:]))
	out, _ := script.Output() // Check names the step that failed
	ok(t, guide.Check(steps[1:], string(out)))

	sh.run(t, "rm /var/backups/agentroot/revocations.json")
	sh.run(t, "timeout 130 sh -c 'until test -s /var/backups/agentroot/revocations.json; do sleep 1; done'") // cron saves it again
}
