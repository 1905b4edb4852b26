package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

// The columns that cfssl's certdb writes. Releases after 1.2 also write the last five.
const certificatesTable = `CREATE TABLE certificates (serial_number bytea, authority_key_identifier bytea, ca_label bytea, status bytea,
	reason integer, expiry timestamptz, revoked_at timestamptz, pem bytea,
	issued_at timestamptz, not_before timestamptz, metadata jsonb, sans jsonb, common_name text,
	PRIMARY KEY (serial_number, authority_key_identifier))`

// cfssl is the issuing peer: `cfssl serve` with a P-256 key, recording each certificate in the same PostgreSQL.
type cfssl struct {
	b             *bench
	url, database string
	total         int
}

func (b *bench) newCFSSL() *cfssl {
	address := harness.FreeAddress(b)
	c := &cfssl{b: b, url: "http://" + address, database: b.newDatabase("cfssl")}
	b.exec(c.database, certificatesTable)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	b.check(err)
	keyPEM, err := keyfile.MarshalPrivate(key)
	b.check(err)
	root := &x509.Certificate{Subject: pkix.Name{CommonName: "bench"}, NotBefore: time.Now(), NotAfter: time.Now().AddDate(2, 0, 0),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	db, err := pgx.ParseConfig(c.database)
	b.check(err)
	source := fmt.Sprintf("host='%s' port=%d user=%s dbname=%s sslmode=disable", db.Host, db.Port, db.User, db.Database)
	dir := b.TempDir()
	b.write(dir, "ca.key", keyPEM)
	b.write(dir, "ca.pem", certtest.PEM(certtest.SelfSigned(key, root)))
	b.write(dir, "db.json", fmt.Appendf(nil, `{"driver":"postgres","data_source":%q}`, source))
	host, port, _ := net.SplitHostPort(address)
	cmd := exec.Command("cfssl", "serve", "-address", host, "-port", port, "-ca", "ca.pem", "-ca-key", "ca.key", "-db-config", "db.json")
	cmd.Dir = dir
	harness.Start(b, cmd).AwaitListener(b, address)
	return c
}

func (b *bench) write(dir, name string, data []byte) string {
	path := filepath.Join(dir, name)
	b.check(os.WriteFile(path, data, 0o600))
	return path
}

func (c *cfssl) issue(n, clients int) load.Result {
	c.total += n
	return c.b.load(c.url, clients, http.StatusOK, prepare(c.b, n, func(int) ([]byte, error) {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		if err != nil {
			return nil, err
		}
		csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: pkix.Name{CommonName: "agent-" + rand.Text()}}, key)
		body := fmt.Sprintf(`{"certificate_request":%q}`, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: csr}))
		return load.Request("POST", "/api/v1/cfssl/sign", body), err
	}))
}

func (c *cfssl) checkStored() {
	if stored := c.b.count(c.database, `SELECT count(*) FROM certificates`); stored != c.total {
		c.b.Fatalf("cfssl issued %d certificates, and stored %d", c.total, stored)
	}
}
