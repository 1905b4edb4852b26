package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os/signal"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/sidecar/guard"
	"github.com/agentroot/agentroot/sidecar/guard/envoy"
)

type guardCmd struct {
	Registry    string `required:"" placeholder:"URL" help:"The registry whose agents may call."`
	Audience    string `required:"" placeholder:"URL" help:"Where agents reach the service: what their tokens must be for."`
	Listen      string `placeholder:"ADDR" help:"Address to take requests on."`
	Upstream    string `placeholder:"URL" help:"The service. Without it, --listen answers a gateway as /v1/authz does."`
	GRPCListen  string `name:"grpc-listen" placeholder:"ADDR" help:"Address for Envoy's ext_authz."`
	AdminListen string `placeholder:"ADDR" help:"Address for /health, /ready and /metrics."`

	Scope       []string `sep:"none" placeholder:"SCOPE" help:"A scope that every request needs. Repeatable."`
	Reuse       bool     `help:"Let a token pass until it expires, as stock MCP clients need."`
	RequireDPoP bool     `name:"require-dpop" help:"Demand a token that is bound to a key."`
	RequireUser bool     `help:"Demand a token that acts for a person."`
	PEAC        bool     `name:"peac" help:"Also admit PEAC and Web Bot Auth requests, which are signed and have no token."`
	Policy      *string  `placeholder:"FILE" help:"Rules for paths and MCP tools, in YAML; read again when it changes."`
	MaxBody     int64    `default:"4194304" placeholder:"BYTES" help:"The largest body that is signed or may call a tool (4 MiB). Others have no limit."`

	RegistryPublicURL string `placeholder:"URL" help:"Where clients reach the registry, if not at --registry."`
	CredentialFile    string `placeholder:"FILE" help:"A reader's credential, for a registry with --private-reads."`
	CAFile            string `name:"ca-file" placeholder:"FILE" help:"Trust the certificates in this file, besides the system's."`
	StateDir          string `placeholder:"DIR" help:"Keep keys, revocations and used nonces here, through a restart."`
	Redis             string `placeholder:"URL" help:"Keep used nonces in Redis, for replicas of the guard."`
	MaxNonces         int    `default:"1000000" placeholder:"N" help:"Room for live nonces (a million). One agent gets half; in Redis, a tenth each minute."`

	cli.LogFlags
}

func (c *guardCmd) Run(ctx context.Context) error {
	signal.Ignore(syscall.SIGHUP) // the policy is read again by itself
	defer cli.CalmCollector(32 << 20)()
	log, flush := c.Logger()
	defer flush()
	config, err := c.config(log)
	if err != nil {
		return err
	}
	upstream, err := c.upstream()
	if err != nil {
		return err
	}
	state, closeState, err := c.openState(ctx, log)
	if err != nil {
		return err
	}
	defer closeState()
	config.Verifier = append(config.Verifier, state...)
	g, err := guard.New(ctx, config)
	if err != nil {
		return fmt.Errorf("%w\nCheck --registry, and that the registry runs. With --private-reads it needs --credential-file", err)
	}
	defer g.Close()
	handler := g.Gateway()
	if upstream != nil {
		handler = g.Proxy(upstream)
	}
	return c.serve(ctx, g, handler, log)
}

// serve takes no connection before the guard can decide, so an open port means that it is ready.
func (c *guardCmd) serve(ctx context.Context, g *guard.Guard, handler http.Handler, log *slog.Logger) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	servers, ctx := errgroup.WithContext(ctx)
	facts := []any{"audience", c.Audience, "version", cli.Version()}
	for _, port := range []struct {
		flag, address string
		serve         func(net.Listener) error
	}{
		{"admin-listen", c.AdminListen, func(l net.Listener) error { return serve(ctx, l, g.Admin(), log) }},
		{"grpc-listen", c.GRPCListen, func(l net.Listener) error { return envoy.Serve(ctx, l, g, c.MaxBody) }},
		{"listen", c.Listen, func(l net.Listener) error { return serve(ctx, l, handler, log) }},
	} {
		if port.address == "" {
			continue
		}
		listener, err := listen("--"+port.flag, port.address)
		if err != nil {
			stop()
			return errors.Join(err, servers.Wait())
		}
		facts = append(facts, port.flag, listener.Addr().String())
		servers.Go(func() error { return port.serve(listener) })
	}
	log.Info("serving", facts...)
	defer log.Info("stopping")
	return servers.Wait()
}
