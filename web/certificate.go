package web

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/textfile"
)

// Certificate is a TLS certificate that follows its files.
type Certificate struct {
	certFile, keyFile string
	log               *slog.Logger

	mu        sync.Mutex
	current   *tls.Certificate
	text      []byte
	checkedAt time.Time
	failing   bool
}

// LoadCertificate reads a certificate chain and its key from PEM files.
func LoadCertificate(certFile, keyFile string, log *slog.Logger) (*Certificate, error) {
	c := &Certificate{certFile: certFile, keyFile: keyFile, log: log}
	return c, c.load()
}

func (c *Certificate) load() error {
	chain, err := textfile.ReadPEM(c.certFile)
	if err != nil || bytes.Equal(chain, c.text) {
		return err
	}
	key, err := textfile.ReadPEM(c.keyFile)
	if err != nil {
		return err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return fmt.Errorf("%s and %s are not a certificate and its unencrypted key, in PEM: %w", c.certFile, c.keyFile, err)
	}
	c.current, c.text = &pair, chain
	return nil
}

// Reload reads the files now. After an error the old pair still serves.
func (c *Certificate) Reload() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.load()
}

// get looks at the files at most once a second. While they are half replaced, the old pair serves.
func (c *Certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checkedAt) >= time.Second {
		err := c.load()
		if err != nil && !c.failing {
			c.log.Error("the TLS files changed and cannot be used, so the old certificate stays", "error", err)
		}
		c.checkedAt, c.failing = time.Now(), err != nil
	}
	return c.current, nil
}
