package main

import (
	"bytes"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
)

func TestHangUpReadsTheCertificateAgain(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), harness.FreeAddress(t)
	certFile, keyFile := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	renew := func() (leaf []byte) {
		chain, key := certtest.ServerFiles("localhost")
		must(t, os.WriteFile(certFile, chain, 0o600))
		must(t, os.WriteFile(keyFile, key, 0o600))
		block, _ := pem.Decode(chain)
		return block.Bytes
	}
	renew()
	p := harness.Start(t, exec.Command(harness.Program(t, "registry"), "serve", "--listen", address, "--data-dir", t.TempDir(),
		"--database-url", coretest.Database(t), "--tls-cert", certFile, "--tls-key", keyFile))
	served(t, p)
	hangUp := func(logged string, want []byte) {
		t.Helper()
		must(t, p.Cmd.Process.Signal(syscall.SIGHUP))
		harness.Eventually(t, logged, func() error {
			if !strings.Contains(p.Output(), logged) {
				return fmt.Errorf("%s", p.Output())
			}
			return nil
		})
		conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true}) // the next line is the check
		must(t, err)
		defer conn.Close()
		if !bytes.Equal(conn.ConnectionState().PeerCertificates[0].Raw, want) {
			t.Errorf("after %q it serves another certificate", logged)
		}
	}
	second := renew()
	hangUp("read the TLS files again", second)
	must(t, os.WriteFile(certFile, []byte("half written"), 0o600))
	hangUp("SIGHUP: the TLS files cannot be used", second)
}
