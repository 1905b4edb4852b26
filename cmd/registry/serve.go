package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/web"
)

type serveCmd struct {
	Listen         string `default:"${listen}" help:"Address to listen on. Beyond loopback it needs TLS or --allow-plain-http."`
	PublicURL      string `placeholder:"URL" help:"Where clients reach the registry: tokens' iss, and the base of every signed URL (from --listen)."`
	Issuer         string `placeholder:"NAME" help:"AIDs' issuer, fixed at the first start (the public URL's host name)."`
	TLSCert        string `name:"tls-cert" placeholder:"FILE" help:"Certificate chain in PEM; read again when it changes."`
	TLSKey         string `name:"tls-key" placeholder:"FILE" help:"Its private key."`
	AllowPlainHTTP bool   `name:"allow-plain-http" help:"Listen beyond loopback without TLS, behind a proxy that provides it."`

	storageFlags
	signerFlags
	policyFlags

	Existing         bool      `help:"Never make a new root: refuse a database that holds no registry."`
	PrivateReads     bool      `help:"Lookups, the revocation list and verification need a reader credential."`
	RequireKeyProof  bool      `help:"A registration must prove that it holds its key."`
	PEACMethods      []string  `name:"peac-methods" default:"http-message-signature" placeholder:"METHOD" help:"Proofs that /v1/peac/verify takes: http-message-signature (the default), dpop, mtls, jwk-thumbprint, or all."`
	Witness          []string  `placeholder:"'URL KEY'" help:"A witness that cosigns the transparency log: its URL, a space and its verifier key. Repeatable."`
	RateLimit        rateLimit `default:"on" help:"on, off, or requests a second from one address (on is 1000)."`
	IssuerTokenFile  []string  `sep:"none" placeholder:"ISSUER=FILE" help:"A bearer token that a trust rule's issuer demands for its keys, as Kubernetes does. It is read for each fetch."`
	ClientSecretFile []string  `sep:"none" placeholder:"ISSUER=FILE" help:"The registry's client secret at a provider that people sign in with. It is read for each sign-in."`
	TrustedProxy     []string  `placeholder:"NETWORK" help:"Networks whose forwarding headers count."`

	tokenPolicyFlags
	cli.LogFlags
}

func (c *serveCmd) Run(ctx context.Context) error {
	defer cli.CalmCollector(32 << 20)()
	log, flush := c.Logger()
	defer flush()
	r := &resources{log: log}
	defer r.close()
	proxies, err := parseNetworks(c.TrustedProxy)
	if err != nil {
		return err
	}
	certificate, err := c.certificate(r)
	if err != nil {
		return err
	}
	defer reloadOnHangUp(certificate, r.log)()
	if err := c.refuseRoot(); err != nil {
		return err
	}
	if err := c.lock(r); err != nil {
		return err
	}
	listener, err := c.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	local := localURL(c.Listen, listener.Addr().(*net.TCPAddr), certificate != nil)
	authority, err := c.openRegistry(ctx, r, local)
	if err != nil {
		return c.explainOwners(err)
	}
	dir, publicURL := dataDir(c.DataDir), authority.Config().PublicURL
	first, err := dir.settle(ctx, authority)
	if err != nil {
		return c.explainOwners(err)
	}
	if certificate != nil {
		local = publicURL // the name on the certificate
	}
	if err := dir.write(cli.URLFile, local); err != nil {
		return err
	}
	defer os.Remove(dir.path(cli.URLFile))
	server := web.New(authority, web.Config{PrivateReads: c.PrivateReads, RateLimit: int(c.RateLimit), TrustedProxies: proxies,
		Version: cli.Version(), Log: r.log})
	r.log.Info("serving", "url", publicURL, "listen", listener.Addr().String(), "issuer", authority.Config().Issuer, "version", cli.Version())
	c.greet(publicURL, first)
	defer r.log.Info("stopping")
	return server.Serve(ctx, listener, certificate)
}

func (c *serveCmd) certificate(r *resources) (*web.Certificate, error) {
	if (c.TLSCert == "") != (c.TLSKey == "") {
		return nil, cli.Usagef("--tls-cert and --tls-key go together: give both")
	}
	if c.TLSCert == "" {
		return nil, nil
	}
	return web.LoadCertificate(c.TLSCert, c.TLSKey, r.log)
}

// reloadOnHangUp answers SIGHUP, which would otherwise end the process, until the result is called.
func reloadOnHangUp(certificate *web.Certificate, log *slog.Logger) (stop func()) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	go func() {
		for range hangUps {
			if certificate == nil {
				log.Info("SIGHUP: there are no TLS files to read again")
			} else if err := certificate.Reload(); err != nil {
				log.Error("SIGHUP: the TLS files cannot be used, so the old certificate stays", "error", err)
			} else {
				log.Info("SIGHUP: read the TLS files again")
			}
		}
	}()
	return func() {
		signal.Ignore(syscall.SIGHUP) // the private database has yet to stop
		signal.Stop(hangUps)
		close(hangUps)
	}
}

func (c *serveCmd) listen() (net.Listener, error) {
	address, err := net.ResolveTCPAddr("tcp", c.Listen)
	if err != nil {
		return nil, cli.Usagef("--listen must be an address and a port, such as %s: %v", cli.DefaultListen, err)
	}
	if !address.IP.IsLoopback() && c.TLSCert == "" && !c.AllowPlainHTTP {
		return nil, cli.Usagef("--listen %s reaches beyond this machine, where credentials would travel in the clear: "+
			"give --tls-cert and --tls-key, or --allow-plain-http behind a proxy that provides TLS", c.Listen)
	}
	listener, err := net.ListenTCP("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: stop what is using that address, or choose another with --listen", err)
	}
	return listener, nil
}

func (c *serveCmd) openRegistry(ctx context.Context, r *resources, local string) (_ *registry.Registry, err error) {
	config, dir := c.config(r), dataDir(c.DataDir)
	config.MemoryFile = dir.path(memoryFile)
	config.RequireKeyProof = c.RequireKeyProof
	if err := c.applyToTokens(&config); err != nil {
		return nil, err
	}
	if config.PEACMethods, err = peac.ParseMethods(c.PEACMethods...); err != nil {
		return nil, cli.Usagef("--peac-methods: %w", err)
	}
	if config.IssuerTokenFiles, err = filesByIssuer("--issuer-token-file", c.IssuerTokenFile); err != nil {
		return nil, err
	}
	if config.ClientSecretFiles, err = filesByIssuer("--client-secret-file", c.ClientSecretFile); err != nil {
		return nil, err
	}
	if config.Witnesses, err = registry.ParseWitnesses(c.Witness); err != nil {
		return nil, cli.Usagef("--witness: %w", err)
	}
	if config.PublicURL, config.Issuer, err = names(cmp.Or(c.PublicURL, local), c.Issuer); err != nil {
		return nil, err
	}
	if err := c.connect(ctx, r, &config); dir.hasServed() && errors.Is(err, hsm.ErrUnavailable) {
		return nil, adviseOnLoss(err)
	} else if (dir.hasServed() || c.Existing) && errors.Is(err, hsm.ErrKeyMissing) {
		return nil, fmt.Errorf("%w\nOnly the first start needs that flag: leave it out, and the start says if a key in use is missing", err)
	} else if err != nil {
		return nil, err
	}
	if err := c.apply(&config); err != nil {
		return nil, err
	}
	if !dir.hasServed() && !c.Existing {
		config.FirstStart = func(admin string) error { return dir.write(draftCredential, admin) }
	} else if c.DatabaseURL == "" && !private.Exists(c.DataDir) {
		return nil, c.errNoRegistry()
	}
	url, err := c.database(ctx, r)
	if err != nil {
		return nil, err
	}
	db, err := r.openStore(ctx, url)
	if err != nil {
		return nil, err
	}
	config.OtherClock = db.Now
	authority, err := registry.Open(ctx, db, config)
	switch {
	case errors.Is(err, registry.ErrNoRegistry):
		return nil, c.errNoRegistry()
	case errors.Is(err, registry.ErrCannotSign):
		return nil, adviseOnLoss(err)
	case err != nil:
		return nil, err
	}
	r.onClose(authority.Close)
	return authority, nil
}

func (c *serveCmd) errNoRegistry() error {
	if c.Existing {
		return errors.New("the database holds no registry, and --existing forbids a new root: check --database-url, " +
			"restore a backup with `registry restore`, or leave the flag out for the first start")
	}
	return dataDir(c.DataDir).errVanished()
}

// greet tells a person where the registry is and, at the first start, what to type next.
func (c *serveCmd) greet(publicURL string, first bool) {
	fmt.Printf("agentroot is serving at %s\n", publicURL)
	if !first {
		return
	}
	ctl, where := "registryctl", ""
	if dir := filepath.Dir(os.Args[0]); dir == "bin" {
		ctl = "bin/" + ctl
	}
	if c.DataDir != cli.DefaultDataDir() {
		where = " --data-dir " + shellQuote(c.DataDir)
	}
	fmt.Printf(`
This is a new registry, with new signing keys.
  Admin credential:  %s
  Master key:        %s (back it up, apart from the database)

Next, in another terminal:
  %s keygen --out agent.pem
  %[3]s%s agents register my-agent --key agent.pem

`, dataDir(c.DataDir).path(cli.AdminCredentialFile), c.masterKeyFile(), ctl, where)
}
