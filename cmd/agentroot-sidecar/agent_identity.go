package main

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

// identityFlags say who the agent is, and to which registry.
type identityFlags struct {
	Registry          string `required:"" placeholder:"URL" help:"The agent's registry."`
	RegistryPublicURL string `placeholder:"URL" help:"The registry's public URL, if --registry reaches it by another name."`
	CAFile            string `name:"ca-file" placeholder:"FILE" help:"Trust the certificates in this file, besides the system's."`

	Agent             string `placeholder:"ID" help:"A registered agent's id. It goes with --key."`
	Key               string `placeholder:"FILE" help:"The agent's private key. With --rule it is made if the file is missing, and keeps the id over a restart."`
	PassphraseFile    string `placeholder:"FILE" help:"A file with an encrypted key's passphrase. Default: ask."`
	Rule              string `placeholder:"NAME" help:"Or the trust rule to join under. It goes with --identity-token-file."`
	IdentityTokenFile string `placeholder:"FILE" help:"The platform's token, which is read again for each join."`
}

// A principal is the agent for whom the sidecar speaks.
type principal struct {
	id       string
	registry *client.Client
	identity *client.Identity
	key      crypto.Signer
	joined   *aip.AID // nil for a registered agent
}

func (f *identityFlags) checkIdentity() error {
	registered := f.Agent != "" && f.Key != "" && f.Rule == "" && f.IdentityTokenFile == ""
	joins := f.Agent == "" && f.Rule != "" && f.IdentityTokenFile != ""
	switch {
	case !registered && !joins:
		return cli.Usagef("say who the agent is: either --agent ID with --key FILE, or --rule NAME with --identity-token-file FILE")
	case f.IdentityTokenFile == "-":
		return cli.Usagef("--identity-token-file is read again for each join, so it needs a file, and not standard input")
	}
	return nil
}

func (f *identityFlags) identify(ctx context.Context) (who principal, err error) {
	if who.registry, err = f.client(); err != nil {
		return who, err
	}
	if who.key, err = f.privateKey(ctx); err != nil {
		return who, fmt.Errorf("--key: %w", err)
	}
	if f.Rule == "" {
		who.id = f.Agent
		who.identity = who.registry.As(f.Agent, who.key)
		return who, nil
	}
	identity, joined, err := who.registry.Join(ctx, client.Joining{Rule: f.Rule, Token: client.TokenFile(f.IdentityTokenFile), Key: who.key})
	if err != nil {
		return who, f.advise(err, fmt.Sprintf("Check --rule and --identity-token-file. An admin sees why a token is refused with "+
			"\"registryctl trust test %s --token-file FILE\".", f.Rule))
	}
	who.id = joined.AgentID
	who.identity = identity
	who.joined, err = aip.ParseAID(joined.AID)
	return who, err
}

func (f *identityFlags) client() (*client.Client, error) {
	transport, err := f.transport()
	if err != nil {
		return nil, err
	}
	options := []client.Option{client.WithHTTPClient(&http.Client{Transport: transport})}
	if f.RegistryPublicURL != "" {
		options = append(options, client.WithPublicURL(f.RegistryPublicURL))
	}
	registry, err := client.New(f.Registry, options...)
	if err != nil {
		return nil, cli.Usagef("%w", err)
	}
	return registry, nil
}

// transport returns a new one, for one host.
func (f *identityFlags) transport() (*http.Transport, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConnsPerHost = transport.MaxIdleConns
	if f.CAFile == "" {
		return transport, nil
	}
	pem, err := keyfile.ReadCertificates(f.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		return nil, err
	}
	roots.AppendCertsFromPEM(pem)
	transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	return transport, nil
}

// privateKey saves a new key before it is used, so that a join whose answer is lost can be repeated.
func (f *identityFlags) privateKey(ctx context.Context) (crypto.Signer, error) {
	if _, err := os.Lstat(f.Key); f.Rule == "" || f.Key == "-" || !errors.Is(err, fs.ErrNotExist) {
		return client.LoadKey(f.Key, cli.Passphrase(ctx, f.Key, f.PassphraseFile))
	}
	key, err := jose.Generate(aip.Ed25519)
	if err != nil || f.Key == "" {
		return key, err
	}
	text, err := keyfile.MarshalPrivate(key)
	if err != nil {
		return nil, err
	}
	return key, textfile.WriteNew(f.Key, text, 0o600)
}

// advise adds the remedy to a failure at the start. ifRefused is the one for a registry that has answered.
func (f *identityFlags) advise(err error, ifRefused string) error {
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("no answer from the registry at %s: %w\n%s", f.Registry, failed.Err,
			"Check --registry, that it is running, and --ca-file for a private CA.")
	}
	problem, ok := errors.AsType[*api.Problem](err)
	switch {
	case !ok:
	case problem.Code == "route_not_found":
		return fmt.Errorf("%w\n%s", err, "Check that --registry is the registry's base URL, and that the registry is as new as the sidecar.")
	case problem.Code == client.UnexpectedResponse || client.IsOutage(err): // these say what to do
		return err
	}
	return fmt.Errorf("%w\n%s", err, ifRefused)
}
