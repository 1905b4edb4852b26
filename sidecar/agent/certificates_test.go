package agent

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
)

// The certificate lasts an hour, so nothing but the timer can bring the news.
func (s *site) testCAFile(t *testing.T) {
	first := must(s.admin.InitCA(t.Context(), api.InitCA{}))
	files := CertificateFiles{Dir: t.TempDir(), Identity: s.bot, Registry: s.admin, Log: slog.New(slog.DiscardHandler), interval: 10 * time.Millisecond}
	var keeping sync.WaitGroup
	defer keeping.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	started := make(chan error, 1)
	keeping.Go(func() { files.Keep(ctx, func(err error) { started <- err }) })
	harness.OK(t, <-started)

	read := func() []byte { return must(os.ReadFile(filepath.Join(files.Dir, "ca.pem"))) }
	before := read()
	must(s.admin.RotateKey(ctx, api.RotateKey{Purpose: aip.PurposeX509, Force: true}))
	must(s.admin.RevokeKey(ctx, api.RevokeKey{Kid: first.Kid, Reason: "stolen"}))
	harness.Eventually(t, "the new CAs", func() error {
		if now := read(); bytes.Equal(now, before) || !bytes.Equal(now, must(s.admin.CACertificates(ctx))) {
			return errors.New("ca.pem is not the registry's")
		}
		return nil
	})

	blocked := files
	blocked.Dir = t.TempDir()
	harness.OK(t, os.Mkdir(filepath.Join(blocked.Dir, "ca.pem"), 0o700))
	keeping.Go(func() { blocked.Keep(ctx, func(err error) { started <- err }) })
	failure := <-started
	if _, err := os.Stat(filepath.Join(blocked.Dir, "cert.pem")); failure == nil || err == nil {
		t.Errorf("a certificate was written without its CA, and the start gave %v", failure)
	}

	// Where the file has the certificate's CA already, a failure to fetch the CAs holds nothing up.
	down := httptest.NewServer(http.NotFoundHandler())
	defer down.Close()
	unfetched := CertificateFiles{Dir: t.TempDir(), Registry: must(client.New(down.URL))}
	harness.OK(t, unfetched.write("ca.pem", read()))
	failure = unfetched.writeBoth(ctx, must(s.bot.Certificate(ctx, 0)))
	if _, err := os.Stat(filepath.Join(unfetched.Dir, "cert.pem")); failure == nil || err != nil {
		t.Errorf("the write gave %v, and the file %v", failure, err)
	}
}
