// Package tokens owns what an agent presents with each call. It issues tokens, and gives the registry's verdict on tokens, AIDs, certificates and signed requests.
package tokens

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/delegations"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/registry/internal/trust"
	"github.com/agentroot/agentroot/store"
)

// Service issues and verifies.
type Service struct {
	*journal.Journal
	Signing     *signing.Service
	List        *revocations.List
	Agents      *agents.Service
	Delegations *delegations.Service
	Trust       *trust.Service
	Access      *access.Service

	PublicURL            string
	TokenTTL, JWKSMaxAge time.Duration
	PEACMethods          []peac.Method
	MaxDepth             int
	DefaultFormat        aip.TokenFormat
}

// TokenRoute is the path of the token endpoint.
const TokenRoute = "/v1/token"

// TokenRequest holds the fields of a token request. Only the assertion and the audience are required.
type TokenRequest struct {
	Assertion, ClientID, Audience, Scope string
	PolicyHash, SessionID, Binding       string
	DPoP                                 string
	Delegation                           string // as it was signed
	Format                               aip.TokenFormat

	// At most one of SubjectToken, IDJAG and Delegation says whom the token serves.
	SubjectToken, SubjectTokenType string // of RFC 8693
	IDJAG                          string
}

// IssueToken signs a token. A refusal's Code is one of OAuth's, except that any Unauthenticated one means invalid_client.
func (s *Service) IssueToken(ctx context.Context, req TokenRequest) (api.TokenResponse, error) {
	if err := req.checkExchange(); err != nil {
		return api.TokenResponse{}, err
	}
	if req.Audience == "" && req.IDJAG != "" {
		req.Audience = grantedResource(req.IDJAG)
	}
	// Dated before the agent is read, so that a revocation which it just misses still outlasts it.
	token, err := s.draftToken(req, s.Clock.Seconds())
	if err != nil {
		return api.TokenResponse{}, err
	}
	a, spend, err := s.tokenClient(ctx, req)
	if err != nil {
		return api.TokenResponse{}, err
	}
	if err := s.grant(ctx, token, a, req); err != nil {
		return api.TokenResponse{}, err
	}
	if !req.handsOver() {
		if token.SessionID, err = s.session(ctx, a.ID, req.SessionID); err != nil {
			return api.TokenResponse{}, err
		}
	}
	if err := s.bind(ctx, token, req); err != nil {
		return api.TokenResponse{}, err
	}
	response := api.TokenResponse{TokenType: "Bearer", SessionID: token.SessionID}
	if token.Confirm != nil {
		response.TokenType = "DPoP"
	}
	if req.SubjectToken != "" {
		response.IssuedTokenType = api.TypeAccessToken
	}
	if fresh, err := s.Spend(ctx, *spend); err != nil {
		return api.TokenResponse{}, err
	} else if !fresh {
		return api.TokenResponse{}, refusal.ErrReplayed
	}
	if err := s.List.NoteToken(ctx, token.ExpiresAt); err != nil {
		return api.TokenResponse{}, err
	}
	err = s.RetryStale(ctx, func() (err error) {
		if response.AccessToken, err = s.sign(ctx, token); err != nil {
			return err
		}
		refused := s.Revocations().CheckToken(token) // it may have been revoked while this request ran
		if refused == nil {
			return nil
		}
		if errors.Is(refused, aip.AIDSuperseded) {
			// A correction that overtook the request is no fault of the agent's: it gets a token under the new AID.
			now, err := s.Agents.Read(ctx, a.ID)
			if err == nil && now.Version != a.Version && now.Key().Thumbprint == token.AgentKey && agents.MayIssue(now, s.Clock.Now()) == nil {
				a = now
				return cmp.Or(s.grant(ctx, token, a, req), refusal.ErrStale)
			}
		}
		return req.refuse("%v", refused)
	})
	if err != nil {
		return api.TokenResponse{}, err
	}
	response.Scope = token.Scope
	response.ExpiresIn = int64(token.ExpiresAt.Sub(token.IssuedAt).Seconds())
	return response, nil
}

func (s *Service) sign(ctx context.Context, token *aip.Token) (string, error) {
	key := s.Signing.Signer(ctx, s.View().Keys, aip.PurposeToken)
	if token.Format == aip.FormatJWTSVID {
		if key.Public.Algorithm() == aip.Ed25519 {
			return "", refusal.Invalidf("SPIFFE allows no EdDSA in a JWT-SVID, and the token key is Ed25519: ask for another token_format, or have an admin move the key to ecdsa-p256")
		}
		token.Subject = peac.SPIFFEID(s.Identity.Issuer, token.AgentID)
	}
	return token.Sign(key)
}

// grant fills in what a token takes from the agent's AID, and from whomever it serves.
func (s *Service) grant(ctx context.Context, token *aip.Token, a *store.Agent, req TokenRequest) error {
	aid, err := s.Agents.Claims(a)
	if err != nil {
		return refusal.New(refusal.Unauthenticated, "invalid_client", "%v", err)
	}
	token.AgentID = a.ID
	token.AgentKey = a.Key().Thumbprint
	token.AIDRevision = aid.Revision
	token.Workload = aid.Workload
	token.ExpiresAt = clock.Earlier(token.ExpiresAt, aid.ExpiresAt)
	granted := aid.Capabilities
	switch {
	case req.Delegation != "":
		granted, err = s.Delegations.Delegate(ctx, token, req.Delegation, granted)
	case req.handsOver():
		granted, err = s.takeOver(ctx, token, req, granted)
	case req.exchanges():
		granted, err = s.actFor(ctx, token, req, granted)
	}
	if err != nil {
		return err
	}
	token.Scope, err = grantScope(granted, req.Scope)
	return err
}

// draftToken checks what needs no database.
func (s *Service) draftToken(req TokenRequest, now time.Time) (*aip.Token, error) {
	if err := input.Word("resource", req.Audience, 2048); err != nil {
		return nil, refusal.New(refusal.Invalid, "invalid_target", "%v: it names the service that the token is for", err)
	}
	if hash, err := hex.DecodeString(req.PolicyHash); req.PolicyHash != "" && (err != nil || len(hash) != sha256.Size) {
		return nil, refusal.Invalidf("policy_hash must be a SHA-256 hash in 64 hex digits")
	}
	format := cmp.Or(req.Format, s.DefaultFormat, aip.FormatAIP)
	if format.Typ() == "" {
		return nil, refusal.Invalidf("token_format must be aip+jwt, at+jwt or jwt-svid")
	}
	if req.exchanges() {
		format = aip.FormatRFC9068
	}
	var nonce [32]byte
	rand.Read(nonce[:])
	token := &aip.Token{Format: format, Issuer: s.PublicURL, Audience: req.Audience, PolicyHash: strings.ToLower(req.PolicyHash),
		Nonce: hex.EncodeToString(nonce[:]), IssuedAt: now, ExpiresAt: now.Add(s.TokenTTL)}
	if req.Binding == "" {
		return token, nil
	}
	if err := strictjson.Decode([]byte(req.Binding), &token.Binding); err != nil {
		return nil, refusal.Invalidf("in binding, %v", err)
	}
	return token, input.Text("binding", req.Binding, 4096)
}

// tokenClient returns the agent that asks, if it may be given a token. Its assertion may also name one of routes.
func (s *Service) tokenClient(ctx context.Context, req TokenRequest, routes ...string) (*store.Agent, *store.Spend, error) {
	assertion, err := aip.ParseAssertion(req.Assertion)
	if err != nil {
		return nil, nil, refusal.BadAssertion(err)
	}
	if req.ClientID != "" && !strings.EqualFold(req.ClientID, assertion.Subject()) {
		return nil, nil, refusal.BadAssertion(errors.New("its sub is not the client_id"))
	}
	a, spend, err := s.Agents.Client(ctx, assertion, append(routes, TokenRoute, "", "/")...)
	if err != nil {
		return nil, nil, err
	}
	if err := agents.MayIssue(a, s.Clock.Now()); err != nil {
		return nil, nil, refusal.New(refusal.Unauthenticated, "invalid_client", "%v", err)
	}
	return a, spend, nil
}

// grantScope returns what was asked for, or all of granted if nothing was.
func grantScope(granted []string, asked string) (string, error) {
	scopes := strings.Fields(asked)
	if len(scopes) == 0 {
		return strings.Join(granted, " "), nil
	}
	scopes, err := input.Capabilities(scopes)
	if err != nil {
		return "", refusal.New(refusal.Invalid, "invalid_scope", "scope must be at most 256 capabilities of 128 characters, separated by spaces")
	}
	if i := slices.IndexFunc(scopes, func(scope string) bool { return !aip.Covers(granted, scope) }); i >= 0 {
		return "", refusal.New(refusal.Invalid, "invalid_scope", "scope holds %s, which the agent was not granted: it must lie within its capabilities, and whatever it presents for a person or another agent", scopes[i])
	}
	return strings.Join(scopes, " "), nil
}

// bind ties token to the key of the request's DPoP proof, if it has one. An ID-JAG may have named that key already.
func (s *Service) bind(ctx context.Context, token *aip.Token, req TokenRequest) (err error) {
	demanded := token.Confirm
	token.Confirm = nil
	if req.DPoP != "" {
		if token.Confirm, err = s.bindToProof(ctx, req.DPoP); err != nil {
			return err
		}
	}
	if demanded != nil && (token.Confirm == nil || *token.Confirm != *demanded) {
		return req.refuse("the ID-JAG is bound to a key: send a DPoP proof by that key")
	}
	return nil
}

func (s *Service) bindToProof(ctx context.Context, proof string) (*aip.Confirmation, error) {
	key, nonce, err := aip.DPoP{Proof: proof, Method: "POST", URL: s.PublicURL + TokenRoute}.Verify("", s.Clock.Now())
	if err != nil {
		return nil, refusal.New(refusal.Invalid, "invalid_dpop_proof", "the DPoP proof is refused: %v", err)
	}
	fresh, err := s.Spend(ctx, store.Spend{Nonce: nonce})
	if err == nil && !fresh {
		err = refusal.New(refusal.Invalid, "invalid_dpop_proof", "the DPoP proof was used before: sign a new one")
	}
	return &aip.Confirmation{Thumbprint: key.Thumbprint()}, err
}
