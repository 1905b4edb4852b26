// Package registry is the authority: agents, signing keys, revocations, tokens and the journal. It has no HTTP and no SQL.
// Callers check a credential's role; everything else is checked here.
//
// This package wires the rooms under internal/ together, runs their background work, and reports their health. The rules are in the rooms.
package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/registry/internal/attestation"
	"github.com/agentroot/agentroot/registry/internal/certificates"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/delegations"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/keyring"
	"github.com/agentroot/agentroot/registry/internal/logins"
	"github.com/agentroot/agentroot/registry/internal/restore"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/registry/internal/revoke"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/registry/internal/tokens"
	"github.com/agentroot/agentroot/registry/internal/transparency"
	"github.com/agentroot/agentroot/registry/internal/trust"
	"github.com/agentroot/agentroot/store"
)

// Config holds a replica's settings.
type Config struct {
	PublicURL string // without a final slash
	Issuer    string

	// MemoryFile, if set, is where the replica notes the furthest state that it has served.
	// Open then refuses a database that has lost some of that, until it is restored.
	MemoryFile string

	MasterKeyFile string
	Token         *hsm.Token // nil without a PKCS#11 token
	// Signer and the algorithms apply to new keys. Where empty, a new spare is like the key before it.
	Signer                        string
	RootAlgorithm, TokenAlgorithm aip.Algorithm
	// NamedKeys are adopted by a first start, a Restore or a ReplaceKeys, in place of keys that those would make.
	NamedKeys NamedKeys

	AIDTTL, TokenTTL                      time.Duration
	RootRotation, TokenRotation, KeyGrace time.Duration
	JWKSMaxAge, RevocationsTTL            time.Duration
	CertificateTTL                        time.Duration // 0 for an hour
	CARotation                            time.Duration // 0 for RootRotation
	RequireKeyProof                       bool
	PEACMethods                           []peac.Method // empty for the spec's default
	Witnesses                             []Witness
	TokenFormat                           aip.TokenFormat // where a request names none; empty for aip+jwt
	MaxDelegationDepth                    int             // the most agents in a token's chain; 0 for 4
	// IssuerTokenFiles names, for a trust rule's issuer, the file with the bearer token that it demands for its keys.
	IssuerTokenFiles map[string]string
	// ClientSecretFiles names, for an issuer that people sign in with, the file with the registry's client secret there.
	ClientSecretFiles map[string]string

	// FirstStart lets Open make a new root in an empty database. It receives the admin
	// credential before the commit, and must store it durably.
	FirstStart func(adminCredential string) error

	Now func() time.Time
	// Uptime is a clock that cannot be set, by which jumps of Now are noticed. Nil stands for Now's monotonic readings.
	Uptime func() time.Duration
	// OtherClock, if set, must agree with Now before a jump is believed.
	OtherClock func(context.Context) (time.Time, error)
	Log        *slog.Logger
}

// ErrNoRegistry means that the database is empty, and that no new root may be made in it.
var ErrNoRegistry = errors.New("the database holds no registry")

// ErrCannotSign means that Open found an active key or a spare that this replica cannot sign with.
var ErrCannotSign = errors.New("the replica lacks a signing key")

// Registry is one replica. Most of its methods are those of its rooms.
type Registry struct {
	agentMethods
	searchMethods
	tokenMethods
	certificateMethods
	delegationMethods
	revokeMethods
	listMethods
	keyMethods
	accessMethods
	trustMethods
	loginMethods
	logMethods
	attestationMethods
	restoreMethods

	config  Config
	journal *journal.Journal
	signing *signing.Service
	list    *revocations.List
	log     *transparency.Log
	agents  *agents.Service
	search  *agents.Search
	access  *access.Service
	ca      *certificates.Service
	metrics *metrics

	chores     []*chore
	background context.Context // ends at Close
	stop       context.CancelFunc
	workers    sync.WaitGroup
}

// Open starts a replica, making the keys and the first credential if the database is new.
// It fails unless every key that it may need can sign.
func Open(ctx context.Context, db *store.Store, config Config) (*Registry, error) {
	r := newRegistry(db, config)
	if err := r.log.SetWitnesses(config.Witnesses); err != nil {
		return nil, err
	}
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
	r.workers.Go(func() { r.journal.Follow(r.background) })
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

// newRegistry hands each room the few below it that it needs.
func newRegistry(db *store.Store, c Config) *Registry {
	c.RevocationsTTL = max(c.RevocationsTTL, time.Second) // a local command may leave it unset
	c.CertificateTTL = cmp.Or(c.CertificateTTL, time.Hour)
	j := journal.New(db, clock.New(c.Now, c.Uptime, c.Log), c.Log, c.RevocationsTTL)
	j.Clock.Witness = c.OtherClock
	keys := &signing.Service{Journal: j, Metrics: signing.NewMetrics(), Settings: signing.Settings{
		MasterKeyFile: c.MasterKeyFile, Token: c.Token, NewKeySigner: c.Signer, RootAlgorithm: c.RootAlgorithm, TokenAlgorithm: c.TokenAlgorithm,
		RootRotation: c.RootRotation, TokenRotation: c.TokenRotation, CARotation: cmp.Or(c.CARotation, c.RootRotation),
		KeyGrace: c.KeyGrace, JWKSMaxAge: c.JWKSMaxAge, Named: c.NamedKeys}}
	list := &revocations.List{Journal: j, Signing: keys}
	log := &transparency.Log{Journal: j, Signing: keys}
	people := &access.Service{Journal: j}
	rules := &trust.Service{Journal: j, PublicURL: c.PublicURL, AIDTTL: c.AIDTTL, TokenFiles: c.IssuerTokenFiles}
	attests := &attestation.Service{Journal: j}
	fleet := &agents.Service{Journal: j, Signing: keys, Access: people, Attestation: attests, List: list, Trust: rules,
		PublicURL: c.PublicURL, AIDTTL: c.AIDTTL, RequireKeyProof: c.RequireKeyProof}
	search := &agents.Search{Service: fleet}
	bulk := &agents.Bulk{Search: search}
	grants := &delegations.Service{Journal: j, Access: people, List: list, PublicURL: c.PublicURL}
	ca := &certificates.Service{Journal: j, Signing: keys, List: list, Agents: fleet, PublicURL: c.PublicURL, TTL: c.CertificateTTL}
	return &Registry{
		config: c, journal: j, signing: keys, list: list, log: log, agents: fleet, search: search, access: people, ca: ca, metrics: newMetrics(),
		keyMethods: keys, listMethods: list, logMethods: log, accessMethods: people, attestationMethods: attests,
		agentMethods: fleet, searchMethods: bulk, delegationMethods: grants, trustMethods: rules, certificateMethods: ca,
		tokenMethods: &tokens.Service{Journal: j, Signing: keys, List: list, Agents: fleet, Delegations: grants, Trust: rules, Access: people,
			PublicURL: c.PublicURL, TokenTTL: c.TokenTTL, JWKSMaxAge: c.JWKSMaxAge, PEACMethods: c.PEACMethods, DefaultFormat: c.TokenFormat, MaxDepth: c.MaxDelegationDepth},
		loginMethods:   &logins.Service{Journal: j, Trust: rules, PublicURL: c.PublicURL, SecretFiles: c.ClientSecretFiles},
		revokeMethods:  &revoke.Service{Journal: j, List: list, Agents: bulk},
		restoreMethods: &restore.Service{Journal: j, Signing: keys, List: list, AIDTTL: c.AIDTTL, TokenTTL: c.TokenTTL},
	}
}

// create makes the keys and the admin credential in one transaction, if the database is empty and that is allowed.
func (r *Registry) create(ctx context.Context) error {
	if _, err := r.journal.Store.Identity(ctx); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if r.config.FirstStart == nil {
		return ErrNoRegistry
	}
	identity := store.Identity{Issuer: r.config.Issuer, SessionSecret: []byte(rand.Text()), LogOrigin: transparency.NewOrigin(r.config.Issuer)}
	return r.signing.Create(ctx, identity, func(tx *store.Tx) error {
		return r.config.FirstStart(access.AddCredential(tx, journal.System, api.Grant{Name: "admin", Role: api.RoleAdmin}).Secret)
	})
}

// attach loads the state and starts the committer.
func (r *Registry) attach(ctx context.Context) error {
	r.background, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := r.journal.Start(ctx, r.background, &r.workers); errors.Is(err, store.ErrNotFound) {
		return ErrNoRegistry
	} else if err != nil {
		return err
	}
	r.chores = r.listChores()
	return nil
}

func (r *Registry) checkFitToServe(ctx context.Context) error {
	if r.config.Issuer != r.journal.Identity.Issuer {
		return fmt.Errorf("this registry's issuer is %q, not %q, and its AIDs say so: start it with --issuer %s",
			r.journal.Identity.Issuer, r.config.Issuer, r.journal.Identity.Issuer)
	}
	if fit, err := r.journal.Store.FitToServe(ctx); err != nil {
		return err
	} else if !fit {
		return errors.New("the database comes from a backup, and would trust what was revoked since: run `registry restore --revocations FILE` first")
	}
	if r.config.MemoryFile != "" {
		if err := r.journal.Remember(ctx, r.config.MemoryFile); err != nil {
			return err
		}
	}
	if err := r.signing.Probe(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrCannotSign, err)
	}
	if err := r.config.NamedKeys.CheckKnown(r.journal.View().Keys, keyring.Rotating...); err != nil {
		return err
	}
	last, err := r.journal.Store.Events(ctx, api.EventFilter{}, -1, 1)
	if err != nil {
		return err
	}
	if len(last) > 0 {
		r.journal.Clock.RanUntil(last[0].Time)
	}
	// Retirement and the list's upkeep must outwait what any replica signs.
	return r.journal.Commit(ctx, journal.System, func(tx *store.Tx) error {
		tx.Head.TokenTTL = max(tx.Head.TokenTTL, r.config.TokenTTL)
		tx.Head.AIDTTL = max(tx.Head.AIDTTL, r.config.AIDTTL)
		tx.Head.CertificateTTL = max(tx.Head.CertificateTTL, r.config.CertificateTTL)
		tx.Head.ListTTL = max(tx.Head.ListTTL, r.config.RevocationsTTL)
		return nil
	})
}

// Close stops the replica's background work. The store and the token stay open.
func (r *Registry) Close() {
	r.stop()
	r.workers.Wait()
	r.log.Close()
}

// Config returns the replica's settings.
func (r *Registry) Config() Config { return r.config }

// Proof proves that an agent's current AID is in the log.
func (r *Registry) Proof(ctx context.Context, id string) (api.InclusionProof, error) {
	return r.WitnessedProof(ctx, id, api.Witnessed{})
}

// WitnessedProof is Proof under the newest checkpoint that has the wanted cosignatures, if that covers the AID.
func (r *Registry) WitnessedProof(ctx context.Context, id string, wanted api.Witnessed) (api.InclusionProof, error) {
	a, err := r.agents.ReadSigned(ctx, id)
	if err != nil {
		return api.InclusionProof{}, err
	}
	return r.log.Prove(ctx, a.LogIndex, wanted)
}
