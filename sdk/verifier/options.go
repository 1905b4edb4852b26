package verifier

import (
	"cmp"
	"encoding/hex"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

// Option configures a Verifier. Every Check is one.
type Option interface{ apply(*config) }

// Check changes what is demanded of a token: of every token when given to New or Offline, and of some
// when given to VerifyToken or Require.
type Check func(*aip.Expected)

func (check Check) apply(c *config) { check(&c.expected) }

type option func(*config)

func (o option) apply(c *config) { o(c) }

type config struct {
	expected     aip.Expected
	credential   string
	client       *http.Client
	nonces       NonceStore
	pollInterval time.Duration
	pollOnly     bool
	allowExpired bool
	statePath    string
	log          *slog.Logger
	now          func() time.Time
	observe      func(*aip.List)
}

func newConfig(audience string, opts []Option) (config, error) {
	c := config{expected: aip.Expected{Audience: audience}, pollInterval: 30 * time.Second}
	for _, opt := range opts {
		opt.apply(&c)
	}
	c.log = cmp.Or(c.log, slog.Default())
	c.nonces = cmp.Or(c.nonces, NewMemoryNonces(1_000_000))
	if c.now == nil {
		c.now = time.Now
	}
	switch hash, err := hex.DecodeString(c.expected.PolicyHash); {
	case err != nil || (len(hash) != 0 && len(hash) != 32):
		return c, errors.New("the policy hash must be 64 hex digits, as aip.PolicyHash gives")
	case !slices.Contains([]aip.BindingMode{"", aip.BindProcess, aip.BindPolicy, aip.BindStrict}, c.expected.Mode):
		return c, errors.New("the binding mode must be process, policy or strict")
	case c.pollInterval <= 0:
		return c, errors.New("the poll interval must be more than zero")
	}
	return c, nil
}

func (c *config) expect(checks []Check) aip.Expected {
	want := c.expected
	for _, check := range checks {
		check(&want)
	}
	return want
}

// WithReuse lets a token pass until it expires, for clients that keep one. Whoever steals it can then use
// it too. A token that is bound to a key needs a fresh DPoP proof either way.
func WithReuse() Check { return func(e *aip.Expected) { e.Reuse = true } }

// WithScopes demands all of scopes, besides any demanded already.
func WithScopes(scopes ...string) Check {
	return func(e *aip.Expected) { e.Scopes = slices.Concat(e.Scopes, scopes) }
}

// WithPolicyHash demands that the token was issued under the policy with this aip.PolicyHash.
func WithPolicyHash(hash string) Check { return func(e *aip.Expected) { e.PolicyHash = hash } }

// WithBinding compares the token's binding with the caller's. aip.BindPolicy needs WithPolicyHash, and no binding.
func WithBinding(mode aip.BindingMode, caller *aip.Binding) Check {
	return func(e *aip.Expected) { e.Mode, e.Binding = mode, caller }
}

// WithDPoP gives VerifyToken the proof that came with a request. Middleware does this itself.
func WithDPoP(proof aip.DPoP) Check { return func(e *aip.Expected) { e.DPoP = proof } }

// RequireUser demands a token that acts for a person.
func RequireUser() Check { return func(e *aip.Expected) { e.RequireUser = true } }

// RequireDPoP demands a token that is bound to a key, which is useless to whoever steals it.
func RequireDPoP() Check { return func(e *aip.Expected) { e.RequireDPoP = true } }

// WithMaxDepth demands a chain of at most that many agents, the holder included, besides any limit set already.
// 1 allows no handing on, and less allows no token.
func WithMaxDepth(agents int) Check {
	limit := cmp.Or(agents, -1) // 0 would stand for no limit
	return func(e *aip.Expected) {
		if e.MaxDepth == 0 || limit < e.MaxDepth {
			e.MaxDepth = limit
		}
	}
}

// WithCredential sets the reader credential that a registry with --private-reads demands.
func WithCredential(credential string) Option {
	return option(func(c *config) { c.credential = strings.TrimSpace(credential) })
}

// WithHTTPClient sets how the registry is reached. The verifier has timeouts of its own, and follows no redirect.
// Under HTTP/2, set the transport's SendPingTimeout, or each retry may use the same dead connection.
func WithHTTPClient(client *http.Client) Option {
	return option(func(c *config) { c.client = client })
}

// WithNonceStore sets where used nonces are kept. The default is NewMemoryNonces(1_000_000), which
// one process alone can see: the replicas of a proxy need a shared store.
func WithNonceStore(store NonceStore) Option { return option(func(c *config) { c.nonces = store }) }

// WithPollInterval sets the longest pause between polls while there is no stream. The default is 30 seconds,
// and a list with a short life shortens it.
func WithPollInterval(d time.Duration) Option { return option(func(c *config) { c.pollInterval = d }) }

// WithPollingOnly never opens the revocation stream.
func WithPollingOnly() Option { return option(func(c *config) { c.pollOnly = true }) }

// AllowExpiredList goes on with the last revocation list after it has expired. An outage of the registry
// then stops nobody, and that includes whoever was revoked since.
func AllowExpiredList() Option { return option(func(c *config) { c.allowExpired = true }) }

// WithStateFile saves the keys and revocations as they change. New then starts on them while the registry is away, until
// their list expires, and takes no older list meanwhile. Whoever can write the file can make any token pass.
// Each verifier needs a file of its own.
func WithStateFile(path string) Option { return option(func(c *config) { c.statePath = path }) }

// WithLogger sets where trouble in the background is reported. The default is slog.Default.
func WithLogger(log *slog.Logger) Option { return option(func(c *config) { c.log = log }) }

// WithClock sets the clock against which expiry is judged.
func WithClock(now func() time.Time) Option { return option(func(c *config) { c.now = now }) }

// WithObserver calls observe with each full list and each delta once it is in force, in order, starting
// before New returns. A delta may be empty, or repeat entries. Updates wait for observe, so it must be
// quick, and must not call Close. A full list is built for it, at some 200 bytes an entry.
func WithObserver(observe func(*aip.List)) Option {
	return option(func(c *config) { c.observe = observe })
}
