package registry

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// TokenRoute is the path of the token endpoint.
const TokenRoute = "/v1/token"

// TokenRequest holds the fields of a token request. Only the assertion and the audience are required.
type TokenRequest struct {
	Assertion, ClientID, Audience, Scope string
	PolicyHash, SessionID, Binding       string
	DPoP                                 string
	Delegation                           string // as it was signed
}

// IssueToken signs a token. A refusal's Code is one of OAuth's, except that any Unauthenticated one means invalid_client.
func (r *Registry) IssueToken(ctx context.Context, req TokenRequest) (api.TokenResponse, error) {
	// Dated before the agent is read, so that a revocation which it just misses still outlasts it.
	token, err := r.draftToken(req, r.clock.Seconds())
	if err != nil {
		return api.TokenResponse{}, err
	}
	a, spend, err := r.tokenClient(ctx, req)
	if err != nil {
		return api.TokenResponse{}, err
	}
	if err := r.grant(ctx, token, a, req); err != nil {
		return api.TokenResponse{}, err
	}
	if token.SessionID, err = r.session(ctx, a.ID, req.SessionID); err != nil {
		return api.TokenResponse{}, err
	}
	response := api.TokenResponse{TokenType: "Bearer", SessionID: token.SessionID}
	if req.DPoP != "" {
		if token.Confirm, err = r.bindToProof(ctx, req.DPoP); err != nil {
			return api.TokenResponse{}, err
		}
		response.TokenType = "DPoP"
	}
	if fresh, err := r.spend(ctx, *spend); err != nil {
		return api.TokenResponse{}, err
	} else if !fresh {
		return api.TokenResponse{}, errReplayed
	}
	err = r.retryStale(ctx, func() (err error) {
		if response.AccessToken, err = token.Sign(r.signer(ctx, r.view().keys, aip.PurposeToken)); err != nil {
			return err
		}
		refusal := r.mirror.revocations.CheckToken(token) // it may have been revoked while this request ran
		if refusal == nil {
			return nil
		}
		if errors.Is(refusal, aip.AIDSuperseded) {
			// A correction that overtook the request is no fault of the agent's: it gets a token under the new AID.
			now, err := r.readAgent(ctx, a.ID)
			if err == nil && now.Version != a.Version && now.Key().Thumbprint == token.AgentKey && mayIssue(now, r.clock.Now()) == nil {
				a = now
				return cmp.Or(r.grant(ctx, token, a, req), errStale)
			}
		}
		return refuse(Invalid, "invalid_grant", "%v", refusal)
	})
	if err != nil {
		return api.TokenResponse{}, err
	}
	response.Scope = token.Scope
	response.ExpiresIn = int64(token.ExpiresAt.Sub(token.IssuedAt).Seconds())
	return response, nil
}

// grant fills in what a token takes from the agent's AID, and from any delegation.
func (r *Registry) grant(ctx context.Context, token *aip.Token, a *store.Agent, req TokenRequest) error {
	aid, err := r.currentAID(a)
	if err != nil {
		return refuse(Unauthenticated, "invalid_client", "%v", err)
	}
	token.AgentID = a.ID
	token.AgentKey = a.Key().Thumbprint
	token.AIDRevision = aid.Revision
	token.ExpiresAt = earlier(token.ExpiresAt, aid.ExpiresAt)
	granted := aid.Capabilities
	if req.Delegation != "" {
		if granted, err = r.delegate(ctx, token, req.Delegation, granted); err != nil {
			return err
		}
	}
	token.Scope, err = grantScope(granted, req.Scope)
	return err
}

// draftToken checks what needs no database.
func (r *Registry) draftToken(req TokenRequest, now time.Time) (*aip.Token, error) {
	if err := checkWord("resource", req.Audience, 2048); err != nil {
		return nil, refuse(Invalid, "invalid_target", "%v: it names the service that the token is for", err)
	}
	if hash, err := hex.DecodeString(req.PolicyHash); req.PolicyHash != "" && (err != nil || len(hash) != sha256.Size) {
		return nil, invalid("policy_hash must be a SHA-256 hash in 64 hex digits")
	}
	var nonce [32]byte
	rand.Read(nonce[:])
	token := &aip.Token{Issuer: r.config.PublicURL, Audience: req.Audience, PolicyHash: strings.ToLower(req.PolicyHash),
		Nonce: hex.EncodeToString(nonce[:]), IssuedAt: now, ExpiresAt: now.Add(r.config.TokenTTL)}
	if req.Binding == "" {
		return token, nil
	}
	if err := strictjson.Decode([]byte(req.Binding), &token.Binding); err != nil {
		return nil, invalid("in binding, %v", err)
	}
	return token, checkText("binding", req.Binding, 4096)
}

// tokenClient authenticates the agent against the database, so no replica issues after a revocation is acknowledged.
func (r *Registry) tokenClient(ctx context.Context, req TokenRequest) (*store.Agent, *store.Spend, error) {
	assertion, err := aip.ParseAssertion(req.Assertion)
	if err != nil {
		return nil, nil, badAssertion(err)
	}
	if req.ClientID != "" && !strings.EqualFold(req.ClientID, assertion.Subject()) {
		return nil, nil, badAssertion(errors.New("its sub is not the client_id"))
	}
	a, err := r.readAgent(ctx, assertion.Subject())
	if err != nil {
		if Explain(err).Kind == NotFound {
			err = errUnknownSigner
		}
		return nil, nil, err
	}
	spend, err := r.authenticateAgent(assertion, a, a.Key(), TokenRoute, "", "/")
	if err != nil {
		return nil, nil, err
	}
	if err := mayIssue(a, r.clock.Now()); err != nil {
		return nil, nil, refuse(Unauthenticated, "invalid_client", "%v", err)
	}
	return a, spend, nil
}

// grantScope returns what was asked for, or all of granted if nothing was.
func grantScope(granted []string, asked string) (string, error) {
	scopes := strings.Fields(asked)
	if len(scopes) == 0 {
		return strings.Join(granted, " "), nil
	}
	scopes, err := checkCapabilities(scopes)
	if err != nil {
		return "", refuse(Invalid, "invalid_scope", "scope must be at most 256 capabilities of 128 characters, separated by spaces")
	}
	if i := slices.IndexFunc(scopes, func(scope string) bool { return !aip.Covers(granted, scope) }); i >= 0 {
		return "", refuse(Invalid, "invalid_scope", "scope holds %s, which the agent was not granted: it must lie within its capabilities, and any delegation", scopes[i])
	}
	return strings.Join(scopes, " "), nil
}

func (r *Registry) bindToProof(ctx context.Context, proof string) (*aip.Confirmation, error) {
	key, nonce, err := aip.DPoP{Proof: proof, Method: "POST", URL: r.config.PublicURL + TokenRoute}.Verify("", r.clock.Now())
	if err != nil {
		return nil, refuse(Invalid, "invalid_dpop_proof", "the DPoP proof is refused: %v", err)
	}
	fresh, err := r.spend(ctx, store.Spend{Nonce: nonce})
	if err == nil && !fresh {
		err = refuse(Invalid, "invalid_dpop_proof", "the DPoP proof was used before: sign a new one")
	}
	return &aip.Confirmation{Thumbprint: key.Thumbprint()}, err
}

// session starts a session, or continues the one asked for if it is this agent's and was never revoked.
func (r *Registry) session(ctx context.Context, agentID, asked string) (string, error) {
	var random [8]byte
	if asked == "" {
		rand.Read(random[:])
		return r.sessionID(agentID, random), nil
	}
	asked = strings.ToLower(asked)
	given, _ := hex.DecodeString(strings.ReplaceAll(asked, "-", "")) // a malformed id fails the comparison
	copy(random[:], given)
	if !hmac.Equal([]byte(asked), []byte(r.sessionID(agentID, random))) {
		return "", refuse(Invalid, "invalid_grant", "session_id is not a session of this agent: leave it out to start one")
	}
	remembered, err := r.store.Remembered(ctx, asked)
	if _, revoked := remembered.Find(aip.EntryID{List: aip.RevokedSessions, ID: asked}); revoked {
		return "", refuse(Invalid, "invalid_grant", "session_revoked: leave session_id out to start a new session")
	}
	return asked, err
}

// sessionID is a UUID v4 whose second half is a MAC of the first and the agent: whose it is needs no row.
func (r *Registry) sessionID(agentID string, random [8]byte) string {
	random[6] = random[6]&0x0f | 0x40
	mac := hmac.New(sha256.New, r.identity.SessionSecret)
	mac.Write(append(random[:], agentID...))
	tag := mac.Sum(nil)
	tag[0] = tag[0]&0x3f | 0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", random[:4], random[4:6], random[6:], tag[:2], tag[2:8])
}
