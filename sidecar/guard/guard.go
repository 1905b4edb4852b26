// Package guard decides which agents may call a service, with no round trip to the registry.
// It stands in front of the service as a reverse proxy, or answers a gateway that does.
//
// Whether a token or a signature is good is for sdk/verifier to say. The guard adds the policy, the log and the metrics.
package guard

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/url"
	"sync"

	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/sidecar/guard/policy"
)

// Config holds a guard's settings. Registry, Audience, MaxBody and Log are required.
type Config struct {
	Registry string
	// Issuer is the registry's public URL, where clients are sent for a token. The default is Registry.
	Issuer string
	// Audience is where agents reach the service.
	Audience *url.URL

	Scopes      []string // demanded of every request
	Reuse       bool
	RequireDPoP bool
	RequireUser bool
	// PEAC also admits requests that are signed, and have no token.
	PEAC   bool
	Policy *policy.File
	// MaxBody bounds a body that must be read to be judged: a signed one, or one that may call a tool.
	MaxBody int64

	// UpstreamTLS is for a service behind a private CA.
	UpstreamTLS *tls.Config
	// Verifier has further options, such as a credential or a nonce store.
	Verifier []verifier.Option
	Log      *slog.Logger
}

// Guard is safe for concurrent use.
type Guard struct {
	config    Config
	verifier  *verifier.Verifier
	publisher *verifier.Publisher // nil without PEAC
	metadata  metadata
	metrics   *metrics
	budget    budget

	stop    context.CancelFunc
	running sync.WaitGroup
}

// New fetches the registry's keys and revocations, and follows them and the policy's file until Close.
func New(ctx context.Context, config Config) (*Guard, error) {
	options := append([]verifier.Option{verifier.WithLogger(config.Log)}, config.Verifier...)
	if config.Reuse {
		options = append(options, verifier.WithReuse())
	}
	if config.RequireDPoP {
		options = append(options, verifier.RequireDPoP())
	}
	if config.RequireUser {
		options = append(options, verifier.RequireUser())
	}
	v, err := verifier.New(ctx, config.Registry, config.Audience.String(), options...)
	if err != nil {
		return nil, err
	}
	g := &Guard{config: config, verifier: v, metadata: newMetadata(config), budget: budget{maxBody: config.MaxBody, held: map[string]int64{}}}
	g.metrics = newMetrics(v, config.Policy)
	if config.PEAC {
		if g.publisher, err = v.Publisher(verifier.PublisherConfig{MaxBody: config.MaxBody}); err != nil {
			v.Close()
			return nil, err
		}
	}
	ctx, g.stop = context.WithCancel(context.WithoutCancel(ctx))
	if config.Policy != nil {
		g.running.Go(func() { config.Policy.Follow(ctx, config.Log) })
	}
	return g, nil
}

// Close ends the background work, and the requests that are still open.
func (g *Guard) Close() error {
	g.stop()
	g.running.Wait()
	return g.verifier.Close()
}
