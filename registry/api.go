package registry

import (
	"context"
	"crypto"
	"net/url"
	"time"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/registry/internal/delegations"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/restore"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/registry/internal/served"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/registry/internal/tokens"
	"github.com/agentroot/agentroot/registry/internal/transparency"
	"github.com/agentroot/agentroot/store"
)

// What Registry takes from each room, where each method has its comment. Rooms export more, for each other;
// only what is named in this file is promised to stay.
type (
	agentMethods interface {
		Register(ctx context.Context, actor Actor, req api.Registration) (record api.Agent, created bool, err error)
		Join(ctx context.Context, actor Actor, req api.Join) (record api.Agent, created bool, err error)
		Agent(ctx context.Context, id string) (api.Agent, error)
		AID(ctx context.Context, id string) ([]byte, error)
		AgentKeys(ctx context.Context, id string, page api.Page) (list api.AgentKeyList, err error)
		ExpiringAgents(ctx context.Context, within time.Duration, limit int) ([]api.Agent, error)
		KeyOwner(ctx context.Context, thumbprint string) (api.KeyOwner, error)
		Renew(ctx context.Context, actor Actor, id string) (api.Agent, error)
		Correct(ctx context.Context, actor Actor, id string, req api.Correction) (api.Agent, error)
		RotateAgentKey(ctx context.Context, actor Actor, id string, req api.KeyRotation) (api.Agent, error)
		Suspend(ctx context.Context, actor Actor, id, reason string) (api.Agent, error)
		Reinstate(ctx context.Context, actor Actor, id, reason string) (api.Agent, error)
		Retire(ctx context.Context, actor Actor, id string) (revoked api.Revoked, err error)
	}
	searchMethods interface {
		Agents(ctx context.Context, filter api.AgentFilter, page api.Page) (api.AgentList, error)
		CountAgents(ctx context.Context, filter api.AgentFilter, most int64) (int64, error)
		Workloads(ctx context.Context, search string, page api.Page) (list []Workload, next string, err error)
		Workload(ctx context.Context, name string) (Workload, error)
		AllowWorkload(ctx context.Context, actor Actor, name, reason string) (allowed api.Allowed, err error)
		SuspendMany(ctx context.Context, actor Actor, req api.Suspension) (api.Suspended, error)
	}
	tokenMethods interface {
		IssueToken(ctx context.Context, req TokenRequest) (api.TokenResponse, error)
		Verify(ctx context.Context, req api.Verify) (verdict api.Verdict, err error)
		VerifyAction(ctx context.Context, req api.VerifyAction) (api.Verdict, error)
		Introspect(ctx context.Context, token string) (api.Introspection, error)
		RevokeToken(ctx context.Context, actor Actor, req TokenRevocation) error
		VerifyPEAC(ctx context.Context, request peac.Request) (*peac.Identity, error)
		KeyDirectory(ctx context.Context, id string) (KeyDirectory, error)
	}
	certificateMethods interface {
		IssueCertificate(ctx context.Context, actor Actor, id string, req api.CertificateRequest) (issued api.Certificate, err error)
		CACertificates() (*Document, error)
		SPIFFEBundle() (*Document, error)
		CRL(ctx context.Context, kid string) (found *Document, err error)
		CRLs(ctx context.Context) (joined *Document, err error)
	}
	delegationMethods interface {
		VerifyDelegation(ctx context.Context, req api.VerifyDelegation) (verified api.VerifiedDelegation, err error)
		RevokeOwn(ctx context.Context, actor Actor, assertion string, req api.RevokeOwn) (api.Revoked, error)
	}
	revokeMethods interface {
		Revoke(ctx context.Context, actor Actor, req api.Revoke) (api.Revoked, error)
	}
	listMethods interface {
		ListTag(ctx context.Context) (string, <-chan struct{}, error)
		RevocationList(ctx context.Context, since int64) (*Document, error)
		PackedRevocationList(ctx context.Context, since int64) (*Document, error)
		FindRevocations(ctx context.Context, filter RevocationFilter, page api.Page) (found []FoundRevocation, next string, err error)
		RecentRevocations(ctx context.Context, page api.Page) (entries []aip.Revocation, next string, err error)
	}
	keyMethods interface {
		JWKS(purpose aip.Purpose) (*Document, error)
		Keys(ctx context.Context) ([]api.Key, error)
		LogKeys(ctx context.Context) ([]api.Key, error)
		InitCA(ctx context.Context, actor Actor, req api.InitCA) (change api.KeyChange, created bool, err error)
		PrepareKey(ctx context.Context, actor Actor, req api.PrepareKey) (api.KeyChange, error)
		ImportKey(ctx context.Context, purpose aip.Purpose, private crypto.Signer) (api.KeyChange, error)
		AdoptKey(ctx context.Context, purpose aip.Purpose, found hsm.Key) (api.KeyChange, error)
		ReplaceKeys(ctx context.Context, how Replacement) (lost []LostKey, err error)
		RotateKey(ctx context.Context, actor Actor, req api.RotateKey) (api.KeyChange, error)
		ActivateKey(ctx context.Context, actor Actor, kid string, force bool) (api.KeyChange, error)
		RetireKey(ctx context.Context, actor Actor, kid string, req api.RetireKey) (api.KeyChange, error)
		RevokeKey(ctx context.Context, actor Actor, req api.RevokeKey) (api.KeyChange, error)
		Reseal(ctx context.Context, newKeyFile string) (count int, err error)
		ChangeMasterKey(ctx context.Context, newKeyFile string) (count int, oldKeyFile string, err error)
	}
	accessMethods interface {
		Authenticate(ctx context.Context, secret string) (*api.Credential, error)
		Recognize(secret string) *api.Credential
		Credentials(ctx context.Context, page api.Page) (list api.CredentialList, err error)
		FindCredentials(ctx context.Context, filter CredentialFilter, page api.Page) (api.CredentialList, error)
		Credential(ctx context.Context, idOrName string) (api.Credential, error)
		CreateCredential(ctx context.Context, actor Actor, grant api.Grant) (created api.Credential, err error)
		RevokeCredential(ctx context.Context, actor Actor, idOrName string) (revoked api.Credential, err error)
		RecoverAdmin(ctx context.Context) (api.Credential, error)
		SignInCode(ctx context.Context, c *api.Credential) (code string, expires time.Time, err error)
		SignIn(ctx context.Context, secret string) (c *api.Credential, session string, err error)
		SignedIn(ctx context.Context, session string) (*api.Credential, error)
		SignOut(ctx context.Context, session string) error
		Enrol(ctx context.Context, actor Actor, req api.Enrolment) (user api.User, created bool, err error)
		Users(ctx context.Context, page api.Page) (list api.UserList, err error)
		FindUsers(ctx context.Context, search string, page api.Page) (api.UserList, error)
		User(ctx context.Context, userRef string) (api.User, error)
		Events(ctx context.Context, filter api.EventFilter, page api.Page) (list api.EventList, err error)
		ActorName(ctx context.Context, actor string) (string, error)
		Activity(ctx context.Context, since time.Time) ([]Activity, error)
	}
	trustMethods interface {
		AddTrustRule(ctx context.Context, actor Actor, rule api.TrustRule) (record api.TrustRuleRecord, created bool, err error)
		TrustRule(ctx context.Context, name string) (api.TrustRuleRecord, error)
		TrustRules(ctx context.Context, page api.Page) (list api.TrustRuleList, err error)
		DeleteTrustRule(ctx context.Context, actor Actor, name string) (deleted api.TrustRuleRecord, err error)
		TestTrustRule(ctx context.Context, name string, req api.TrustTest) (api.TrustVerdict, error)
	}
	loginMethods interface {
		Login(ctx context.Context, actor Actor, req api.Login) (created api.Credential, err error)
		Logout(ctx context.Context, actor Actor) (ended api.Credential, err error)
		LoginRules(ctx context.Context) (list api.LoginRuleList, err error)
		StartLogin(ctx context.Context, rule string, req api.LoginStart) (api.LoginFlow, error)
		ResumeLogin(rule string, answer url.Values) (string, error)
	}
	logMethods interface {
		LogKey() (string, error)
		LogHandovers() api.LogKeys
		Checkpoint(ctx context.Context) (string, error)
		WitnessedCheckpoint(ctx context.Context, wanted api.Witnessed) (string, error)
		Tile(ctx context.Context, entries bool, path string) ([]byte, error)
		ProofOf(ctx context.Context, id, aidHash string) (api.InclusionProof, error)
		WitnessedProofOf(ctx context.Context, id, aidHash string, wanted api.Witnessed) (api.InclusionProof, error)
	}
	attestationMethods interface {
		Challenge(ctx context.Context) (aap.Challenge, error)
		Attest(ctx context.Context, proof aap.Proof) (aap.Result, error)
	}
	restoreMethods interface {
		Restore(ctx context.Context, in Restoration) (out Restored, err error)
		CheckRestore(ctx context.Context, in Restoration) (out Checked, err error)
	}
)

type (
	// Actor is who asks for a change: a Credential from Authenticate, and an Address.
	Actor = journal.Actor
	// Activity counts the events of one type in one hour.
	Activity = store.Activity
	// Checked reports a CheckRestore.
	Checked = restore.Checked
	// CredentialFilter selects credentials.
	CredentialFilter = store.CredentialFilter
	// Document is a body that is prepared once and served many times.
	Document = served.Document
	// Error is a refusal that is fit to show to the caller.
	Error = refusal.Error
	// FoundRevocation is an entry of the list, with the agent beside a key's.
	FoundRevocation = revocations.Found
	// KeyDirectory is the keys of an agent that verify now.
	KeyDirectory = tokens.KeyDirectory
	// Kind is the category of an Error.
	Kind = refusal.Kind
	// LostKey is a key that ReplaceKeys found unable to sign.
	LostKey = signing.LostKey
	// NamedKeys are keys from hsm.Token.Find, by purpose: the one to be active, and perhaps its spare.
	NamedKeys = signing.NamedKeys
	// Replacement is how ReplaceKeys is to go about it.
	Replacement = signing.Replacement
	// Restoration is what Restore needs besides the restored database.
	Restoration = restore.Restoration
	// Restored reports a Restore.
	Restored = restore.Restored
	// RevocationFilter selects entries of the list.
	RevocationFilter = store.RevocationFilter
	// TokenRequest holds the fields of a token request.
	TokenRequest = tokens.TokenRequest
	// TokenRevocation holds the fields of an agent's request to revoke a token.
	TokenRevocation = tokens.TokenRevocation
	// Witness is an outside service that cosigns the log's checkpoints.
	Witness = transparency.Witness
	// Workload is the name that instances share, with its state and its first instances.
	Workload = agents.Workload
)

// The kinds of error.
const (
	Internal        = refusal.Internal
	Invalid         = refusal.Invalid
	Unauthenticated = refusal.Unauthenticated
	Forbidden       = refusal.Forbidden
	NotFound        = refusal.NotFound
	Conflict        = refusal.Conflict
	Gone            = refusal.Gone
	Unavailable     = refusal.Unavailable
)

// Two types of event, the since that asks for the whole revocation list, and the paths that assertions name.
const (
	EventAgentRegistered = journal.EventAgentRegistered
	EventAgentRevoked    = journal.EventAgentRevoked
	FullList             = revocations.FullList
	TokenRoute           = tokens.TokenRoute
	RevokeTokenRoute     = tokens.RevokeTokenRoute
	JoinRoute            = agents.JoinRoute
	RevokeOwnRoute       = delegations.RevokeOwnRoute
)

// ParseWitnesses reads witnesses that are each given as a URL, a space and a verifier key.
func ParseWitnesses(texts []string) ([]Witness, error) { return transparency.ParseWitnesses(texts) }

// Explain turns any error of this package into an Error.
func Explain(err error) *Error { return refusal.Explain(err) }

// AgentActor returns the actor who presents an assertion in place of a credential. Its signature is checked with the request.
func AgentActor(assertion string) (Actor, error) { return journal.AgentActor(assertion) }
