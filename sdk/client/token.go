package client

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// refreshTimeout is how long a caller waits for a new token while the kept one is still good.
const refreshTimeout = 2 * time.Second

// TokenRequest says what a token is for. Only Audience is required.
type TokenRequest struct {
	Audience   string
	Scopes     []string
	PolicyHash string          // from aip.PolicyHash
	Binding    *aip.Binding    // from aip.GatherBinding
	SessionID  string          // the session to continue; empty starts one
	Delegation json.RawMessage // an AAIP delegation to this agent
	DPoPKey    crypto.Signer   // binds the token to this key, which may be the agent's own
	Subject    *Subject        // a person or another agent, from ForPerson, ForGrant or ForAgent
	Format     aip.TokenFormat // by default the registry's
}

// Token gets one token.
func (i *Identity) Token(ctx context.Context, want TokenRequest) (*api.TokenResponse, error) {
	if err := i.keepAlive(ctx); err != nil {
		return nil, err
	}
	var binding []byte
	if want.Binding != nil {
		var err error
		if binding, err = strictjson.Marshal(want.Binding); err != nil {
			return nil, err
		}
	}
	form := queryOf(map[string]string{
		"grant_type": api.GrantClientCredentials, "client_assertion_type": api.AssertionType,
		"audience": want.Audience, "scope": strings.Join(want.Scopes, " "), "policy_hash": want.PolicyHash,
		"session_id": want.SessionID, "binding": string(binding), "delegation": string(want.Delegation), "token_format": string(want.Format),
	})
	if want.Subject != nil {
		if err := want.Subject.addTo(ctx, form); err != nil {
			return nil, err
		}
	}
	// A token whose answer was lost is held by no one, so asking again is harmless.
	return call[api.TokenResponse](ctx, i.client, request{method: http.MethodPost, path: "/v1/token", body: form, public: true, repeat: harmless,
		sign: func(r *request) error {
			target, err := i.client.routeURL(ctx, r.path)
			if err != nil {
				return err
			}
			assertion, err := aip.NewAssertion(*i.key.Load(), i.id, target, "", i.client.now())
			if form.Set("client_assertion", assertion); err != nil || want.DPoPKey == nil {
				return err
			}
			proof, err := aip.NewDPoP(want.DPoPKey, r.method, target, "", i.client.now())
			r.header = http.Header{"Dpop": {proof}}
			return err
		}})
}

// TokenSource gives an agent's tokens for one audience, all in one session. Once that session is revoked
// it gives only errors: starting another is the caller's decision. It is safe for concurrent use.
//
// Verifiers pass a token once by default, so by default each call gets a new one. A token with a DPoPKey
// is kept until it nears its expiry, since each use has a proof of its own: prefer that for busy agents.
type TokenSource struct {
	// Reuse keeps a token without a DPoPKey too, for services that allow reuse. Set it before the first use.
	Reuse bool
	// ServiceURL is where Transport may send tokens, if the audience is not that URL. Set it before the first use.
	ServiceURL string

	identity *Identity
	want     TokenRequest
	turn     chan struct{} // held while fetching a token on which other callers depend

	mu                sync.Mutex
	session, kept     string
	refreshAt, usable time.Time
}

// TokenSource returns a source of tokens. It makes no request.
func (i *Identity) TokenSource(want TokenRequest) *TokenSource {
	return &TokenSource{identity: i, want: want, session: want.SessionID, turn: make(chan struct{}, 1)}
}

// SessionID returns the source's session, which is empty before its first token.
func (s *TokenSource) SessionID() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.session
}

func (s *TokenSource) keeps() bool { return s.Reuse || s.want.DPoPKey != nil }

// Token returns a token for one request.
func (s *TokenSource) Token(ctx context.Context) (string, error) {
	if s.keeps() || s.SessionID() == "" {
		kept, _ := s.held()
		select {
		case s.turn <- struct{}{}:
		default:
			if kept != "" { // another caller is refreshing it
				return kept, nil
			}
			select {
			case s.turn <- struct{}{}:
			case <-ctx.Done():
				return "", ctx.Err()
			}
		}
		defer func() { <-s.turn }()
	}
	if kept, fresh := s.held(); fresh {
		return kept, nil
	}
	return s.fetch(ctx)
}

// held returns the kept token, if it is still usable, and whether its refresh is yet to fall due.
func (s *TokenSource) held() (token string, fresh bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.identity.client.now()
	if s.kept == "" || !now.Before(s.usable) {
		return "", false
	}
	return s.kept, now.Before(s.refreshAt)
}

func (s *TokenSource) fetch(ctx context.Context) (string, error) {
	want, asked := s.want, s.identity.client.now().Round(0) // the wall clock runs on while the machine sleeps
	want.SessionID = s.SessionID()
	if kept, _ := s.held(); kept != "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, refreshTimeout)
		defer cancel()
	}
	token, err := s.identity.Token(ctx, want)
	if err != nil {
		kept, _ := s.held()
		problem, _ := errors.AsType[*api.Problem](err)
		notReached := problem != nil && problem.Code == UnexpectedResponse // as when an ingress has lost its route
		if kept != "" && (IsOutage(err) || notReached) {
			return kept, nil
		}
		s.drop(kept)
		return "", err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.session = token.SessionID
	if life := time.Duration(token.ExpiresIn) * time.Second; s.keeps() {
		// expires_in may be rounded up, and the token needs time to arrive.
		s.kept, s.refreshAt, s.usable = token.AccessToken, asked.Add(life*2/3), asked.Add(life*9/10-time.Second)
	}
	return token.AccessToken, nil
}

// drop forgets token, unless a newer one has already taken its place.
func (s *TokenSource) drop(token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kept == token {
		s.kept = ""
	}
}
