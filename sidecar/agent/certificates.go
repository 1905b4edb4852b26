package agent

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

// caInterval is how soon ca.pem has a new CA, which peers may then start to use, and how soon a failed write is tried again.
const caInterval = time.Minute

// CertificateFiles are an agent's cert.pem, and in ca.pem the CAs of its peers' certificates.
type CertificateFiles struct {
	Dir      string
	Identity *client.Identity
	Registry *client.Client
	Log      *slog.Logger

	interval time.Duration // in place of caInterval
}

// Keep replaces the files as they fall due, until ctx ends. It calls started once, with the outcome of the first
// attempt. Later failures are logged, and leave the file as it was.
func (f CertificateFiles) Keep(ctx context.Context, started func(error)) {
	type news struct {
		certificate *api.Certificate
		err         error
	}
	arrivals := make(chan news)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() {
		for certificate, err := range f.Identity.WatchCertificate(ctx, 0) {
			select {
			case arrivals <- news{certificate: certificate, err: err}:
			case <-ctx.Done():
			}
		}
	})

	var held *api.Certificate
	for ticks := time.Tick(cmp.Or(f.interval, caInterval)); ; {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			if held == nil {
				continue
			}
		case next := <-arrivals:
			if err = next.err; err == nil {
				held = next.certificate
			}
		}
		if err == nil {
			err = f.writeBoth(ctx, held)
		}
		if started != nil {
			started(err)
			started = nil
		} else if err != nil && ctx.Err() == nil {
			f.Log.Warn("cannot keep the certificate files fresh, and will try again", "error", err)
		}
	}
}

// writeBoth puts the CAs first, so that the certificate never names one that the file lacks.
func (f CertificateFiles) writeBoth(ctx context.Context, held *api.Certificate) error {
	authorities, err := f.Registry.CACertificates(ctx)
	if err == nil {
		err = f.write("ca.pem", authorities)
	}
	if err != nil {
		old, _ := os.ReadFile(filepath.Join(f.Dir, "ca.pem")) // one that cannot be read has no CA
		if !bytes.Contains(old, []byte(held.Chain)) {
			return err
		}
	}
	return errors.Join(err, f.write("cert.pem", []byte(held.Certificate)))
}

// write leaves a file alone that is up to date, since programs reload when theirs changes.
func (f CertificateFiles) write(name string, pem []byte) error {
	path := filepath.Join(f.Dir, name)
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, pem) {
		return nil
	}
	return textfile.Replace(path, pem, 0o644)
}
