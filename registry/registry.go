// Package registry holds the authority's rules: agents, signing keys, revocations, tokens and the journal.
// It has no HTTP and no SQL. Callers check a credential's role; everything else is checked here.
package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/store"
)

// Config holds a replica's settings.
type Config struct {
	PublicURL string // without a final slash
	Issuer    string

	MasterKeyFile string
	Token         *hsm.Token // nil without a PKCS#11 token
	// Signer and the algorithms apply to new keys. Where empty, a new spare is like the key before it.
	Signer                        string
	RootAlgorithm, TokenAlgorithm aip.Algorithm

	AIDTTL, TokenTTL                      time.Duration
	RootRotation, TokenRotation, KeyGrace time.Duration
	JWKSMaxAge, RevocationsTTL            time.Duration
	RequireKeyProof                       bool
	PEACMethods                           []peac.Method // empty for the spec's default

	// FirstStart lets Open make a new root in an empty database. It receives the admin
	// credential before the commit, and must store it durably.
	FirstStart func(adminCredential string) error

	Now func() time.Time
	// Uptime is a clock that cannot be set, by which jumps of Now are noticed. Nil stands for Now's monotonic readings.
	Uptime func() time.Duration
	Log    *slog.Logger
}

// ErrNoRegistry means that the database is empty, and that no new root may be made in it.
var ErrNoRegistry = errors.New("the database holds no registry")

// Registry is one replica.
type Registry struct {
	config   Config
	store    *store.Store
	identity store.Identity
	metrics  *metrics
	clock    *clock.Clock
	chores   []*chore

	mirror         mirror
	lists          listCache
	urgent, normal chan *job
	wake           chan struct{} // tells the committer of a job in either
	committing     sync.Mutex    // held for each transaction
	lastBatch      int           // its size, under that lock
	checked        checkedRows
	credentials    sync.Map // secret's hash → cachedCredential
	signers        sync.Map // kid → *openKey
	signerProblem  atomic.Pointer[error]
	logProblem     atomic.Pointer[error]
	logSize        atomic.Int64

	background context.Context // ends at Close
	stop       context.CancelFunc
	workers    sync.WaitGroup
}

// Open starts a replica, making the keys and the first credential if the database is new.
// It fails unless every key that it may need can sign.
func Open(ctx context.Context, db *store.Store, config Config) (*Registry, error) {
	r := newRegistry(db, config)
	if err := r.create(ctx); err != nil {
		return nil, err
	}
	if err := r.attach(ctx); err != nil {
		return nil, err
	}
	if err := r.checkFitToServe(ctx); err != nil {
		r.Close()
		return nil, err
	}
	r.workers.Go(func() { r.follow(r.background) })
	r.startChores(r.background)
	return r, nil
}

// Attach opens an existing registry for one local command. It makes no keys, and does nothing unasked.
func Attach(ctx context.Context, db *store.Store, config Config) (*Registry, error) {
	r := newRegistry(db, config)
	if err := r.attach(ctx); err != nil {
		return nil, err
	}
	return r, nil
}

func newRegistry(db *store.Store, config Config) *Registry {
	config.RevocationsTTL = max(config.RevocationsTTL, time.Second) // a local command may leave it unset
	return &Registry{config: config, store: db, metrics: newMetrics(), clock: clock.New(config.Now, config.Uptime, config.Log),
		urgent: make(chan *job, queueSize), normal: make(chan *job, queueSize), wake: make(chan struct{}, 1)}
}

// attach loads the state and starts the committer.
func (r *Registry) attach(ctx context.Context) (err error) {
	if r.identity, err = r.store.Identity(ctx); errors.Is(err, store.ErrNotFound) {
		return ErrNoRegistry
	} else if err != nil {
		return err
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	r.chores = r.listChores()
	r.background, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.workers.Go(r.runCommitter)
	return nil
}

func (r *Registry) checkFitToServe(ctx context.Context) error {
	if r.config.Issuer != r.identity.Issuer {
		return fmt.Errorf("this registry's issuer is %q, not %q, and its AIDs say so: start it with --issuer %s",
			r.identity.Issuer, r.config.Issuer, r.identity.Issuer)
	}
	if fit, err := r.store.FitToServe(ctx); err != nil {
		return err
	} else if !fit {
		return errors.New("the database comes from a backup, and would trust what was revoked since: run `registry restore --revocations FILE` first")
	}
	if err := r.probeSigners(ctx); err != nil {
		return err
	}
	last, err := r.store.Events(ctx, api.EventFilter{}, -1, 1)
	if err != nil {
		return err
	}
	if len(last) > 0 {
		r.clock.RanUntil(last[0].Time)
	}
	// Retirement and the list's upkeep must outwait what any replica signs.
	return r.commit(ctx, system, func(tx *store.Tx) error {
		tx.Head.TokenTTL = max(tx.Head.TokenTTL, r.config.TokenTTL)
		tx.Head.AIDTTL = max(tx.Head.AIDTTL, r.config.AIDTTL)
		tx.Head.ListTTL = max(tx.Head.ListTTL, r.config.RevocationsTTL)
		return nil
	})
}

// Close stops the replica's background work. The store and the token stay open.
func (r *Registry) Close() {
	r.stop()
	r.workers.Wait()
}

// Config returns the replica's settings.
func (r *Registry) Config() Config { return r.config }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// pause waits for d, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-ctx.Done():
		case <-timer.C:
		}
	}
	return ctx.Err() == nil
}
