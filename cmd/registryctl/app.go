package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/sdk/client"
)

// app holds the flags of every command, and the helpers that commands share.
type app struct {
	URL            string `env:"REGISTRY_URL" placeholder:"URL" help:"The registry. Default: the local one."`
	CredentialFile string `env:"REGISTRY_CREDENTIAL_FILE" placeholder:"FILE" help:"A file with your credential. Default: the value of $REGISTRY_CREDENTIAL, else your login, else, for the local registry alone, its admin credential."`
	DataDir        string `env:"REGISTRY_DATA_DIR" placeholder:"DIR" help:"The local registry's data directory."`
	CAFile         string `name:"ca-file" env:"REGISTRY_CA_FILE" placeholder:"FILE" help:"Trust the certificates in this file, in place of the system's."`
	PublicURL      string `env:"REGISTRY_PUBLIC_URL" placeholder:"URL" help:"The registry's public URL, if --url reaches it by another name."`
	PassphraseFile string `placeholder:"FILE" help:"A file with an encrypted key's passphrase. Default: ask."`
	JSON           bool   `help:"Write JSON, for programs."`
	Yes            bool   `short:"y" help:"Do not ask before a destructive step."`

	connection *connection
}

// connection is the registry that the flags name, and how it is reached.
type connection struct {
	*client.Client
	url        string
	local      bool
	http       *http.Client
	credential string
	source     string // where the credential came from, or why there is none
	asAgent    bool   // the command proves a key or signs in, and sends no credential
}

// fromLogin is the source of the credential that "registryctl login" saved.
const fromLogin = "your login"

// connect makes no request. Commands that work offline never call it.
func (a *app) connect() (*connection, error) {
	if a.connection != nil {
		return a.connection, nil
	}
	a.DataDir = cmp.Or(a.DataDir, cli.DefaultDataDir())
	local := "http://" + cli.DefaultListen
	if line, err := textfile.Read(filepath.Join(a.DataDir, cli.URLFile)); err == nil {
		local = strings.TrimRight(strings.TrimSpace(string(line)), "/")
	}
	c := &connection{url: cmp.Or(strings.TrimRight(a.URL, "/"), local)}
	// Another program could listen at localhost's other address, so the registry's own spelling is used.
	if c.url == local || strings.Replace(c.url, "//localhost:", "//127.0.0.1:", 1) == local {
		c.url, c.local = local, true
	}
	var err error
	if c.credential, c.source, err = a.findCredential(c.url, c.local); err != nil {
		return nil, err
	}
	if c.http, err = a.httpClient(); err != nil {
		return nil, err
	}
	options := []client.Option{client.WithCredential(c.credential), client.WithHTTPClient(c.http)}
	if a.PublicURL != "" {
		options = append(options, client.WithPublicURL(a.PublicURL))
	}
	if c.Client, err = client.New(c.url, options...); err != nil {
		return nil, cli.Usagef("%w", err)
	}
	a.connection = c
	return c, nil
}

func (a *app) findCredential(url string, local bool) (credential, source string, err error) {
	path, value := a.CredentialFile, strings.TrimSpace(os.Getenv("REGISTRY_CREDENTIAL"))
	if path == "" && value == "" {
		// Even one that has ended goes first, so that nobody turns into the local admin unawares.
		if credential, err = savedLogin(url); err != nil || credential != "" {
			return credential, fromLogin, err
		}
	}
	switch {
	case path != "":
	case isFile(value):
		path = value
	case value != "":
		return value, "$REGISTRY_CREDENTIAL", nil
	case !local:
		return "", "the local admin credential goes only to the local registry", nil
	default:
		path = filepath.Join(a.DataDir, cli.AdminCredentialFile)
		credential, err = readCredential(path)
		// Much works without one.
		if errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Sprintf("%q does not exist (--data-dir names another directory)", path), nil
		} else if err != nil {
			return "", err.Error(), nil //nolint:nilerr // it is reported if a credential turns out to be needed
		}
		return credential, fmt.Sprintf("%q", path), nil
	}
	if strings.HasPrefix(path, "agr_") && !isFile(path) { // the next error would show the secret
		return "", "", cli.Usagef("--credential-file takes a file's name: put a credential itself in $REGISTRY_CREDENTIAL")
	}
	credential, err = readCredential(path)
	return credential, fmt.Sprintf("%q", path), err
}

// readCredential trims, as it could not for a PIN: no credential holds a space.
func readCredential(path string) (string, error) {
	text, err := textfile.Read(path)
	return strings.TrimSpace(string(text)), err
}

func (a *app) httpClient() (*http.Client, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost = maxConcurrency, maxConcurrency
	if a.CAFile != "" {
		pem, err := keyfile.ReadCertificates(a.CAFile)
		if err != nil {
			return nil, fmt.Errorf("--ca-file: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem)
	}
	return &http.Client{Transport: transport}, nil
}

// confirm says what is about to be done, and asks, unless --yes was given.
func (a *app) confirm(ctx context.Context, format string, args ...any) error {
	if a.Yes {
		return nil
	}
	note(format, args...)
	yes, err := terminal.Confirm(ctx, "Go ahead?")
	switch {
	case errors.Is(err, terminal.ErrAbsent):
		return fmt.Errorf("nothing was done, since %w: add --yes to go ahead", err)
	case err == nil && !yes:
		return errors.New("nothing was done")
	}
	return err
}
