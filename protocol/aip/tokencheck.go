package aip

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/isotime"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

// The reasons for refusing a token that is sound, but not what the service demands.
const (
	// ConstraintViolated refuses a token outside its delegation's time window, or an action outside its other constraints.
	ConstraintViolated Code = "constraint_violated"
	UserRequired       Code = "user_required"
	DPoPRequired       Code = "dpop_required"
	ChainTooDeep       Code = "chain_too_deep"
)

// Expected is what a proxy demands of a token. Only Audience is required.
type Expected struct {
	Audience   string
	PolicyHash string      // checked when set
	Mode       BindingMode // with a Binding, the default is BindProcess
	Binding    *Binding    // the caller's, as the proxy sees it
	Scopes     []string    // all must be granted
	Reuse      bool        // a token without cnf may pass more than once
	DPoP       DPoP        // the proof that came with the request, if any

	RequireUser bool // it must act for a person
	RequireDPoP bool // it must be bound to a key
	MaxDepth    int  // the most agents in its chain, the holder included; 0 for any number
}

var tokenTypes = []string{FormatAIP.Typ(), FormatRFC9068.Typ(), FormatJWTSVID.Typ()}

// InspectToken checks the signature, revocation and expiry. It does not ask whom the token is for, or who presents it.
func (t Trust) InspectToken(compact string, now time.Time) (*Token, error) {
	token, _, err := t.inspect(compact, now)
	return token, err
}

func (t Trust) inspect(compact string, now time.Time) (token *Token, recalled bool, err error) {
	token = t.Memo.recall(compact)
	// ParseKeySet holds each kid to its key's thumbprint. In a set that was made by hand, it could name another key by now.
	recalled = token != nil && t.Keys[token.KeyID].Public.Thumbprint() == token.KeyID
	if recalled {
		_, err = t.signingKey(token.KeyID, PurposeToken)
	} else {
		token, err = t.openToken(compact)
	}
	if err != nil {
		return nil, false, err
	}
	if err := t.Revocations.CheckToken(token); err != nil {
		return nil, false, err
	}
	if !now.Before(token.ExpiresAt) {
		return nil, false, refuse(TokenExpired, "the token expired at %s: get a new one", stamp(token.ExpiresAt))
	}
	return token, recalled, nil
}

// openToken checks a token's signature, and nothing that can change with time.
func (t Trust) openToken(compact string) (*Token, error) {
	var claims tokenClaims
	kid, err := t.open(compact, PurposeToken, &claims, tokenTypes...)
	if errors.Is(err, KeyUnknown) && !claimsToBeToken(compact) { // a newer JWKS would not help
		return nil, refuse(SignatureInvalid, "the JWT is not an agent's token")
	} else if err != nil {
		return nil, err
	}
	if claims.Version != tokenVersion {
		return nil, refuse(SignatureInvalid, "the token's version is %.40q, and must be %s", claims.Version, tokenVersion)
	}
	claims.KeyID = kid
	return &claims.Token, nil
}

// claimsToBeToken tells a JWT-SVID of ours from the many other JWTs that have its typ. It checks no signature.
func claimsToBeToken(compact string) bool {
	var claims struct {
		Version string `json:"version"`
	}
	jwt, err := jose.ParseJWT(compact)
	return err == nil && strictjson.Unmarshal(jwt.Payload, &claims) == nil && claims.Version != ""
}

// VerifyToken checks the signature, then follows AIP's order. A refusal is an *Error.
// The last step is the caller's: it must spend the Nonce, if there is one, and refuse a replay.
func (t Trust) VerifyToken(compact string, want Expected, now time.Time) (*Token, *Nonce, error) {
	token, recalled, err := t.inspect(compact, now)
	if err != nil {
		return nil, nil, err
	}
	if err := token.meets(want, now); err != nil {
		return nil, nil, err
	}
	if !recalled && (want.Reuse || token.Confirm != nil) { // no other can pass again
		t.Memo.remember(compact, token)
	}
	switch {
	case token.Confirm != nil:
		nonce, err := token.checkProof(compact, want.DPoP, now)
		if err != nil {
			return nil, nil, err
		}
		return token, nonce, nil
	case want.Reuse:
		return token, nil, nil
	default:
		return token, &Nonce{ID: "token:" + token.Nonce, Expires: token.ExpiresAt}, nil
	}
}

// CheckToken refuses a token that is revoked itself, or through its signing key, session, agent, workload or delegation, or any ancestor's.
func (s *Revocations) CheckToken(t *Token) error {
	return read(s, func(x index) error { return x.checkToken(t) })
}

func (x index) checkToken(t *Token) error {
	own := x.checkLink(t.asAncestor())
	// AIP's order has the session after the signing key, and before the rest.
	if r, ok := x.find(EntryID{List: RevokedSessions, ID: t.SessionID}); ok && x.checkSigningKey(t.KeyID) == nil {
		return refuse(SessionRevoked, "the session was %s", r.describe())
	}
	if err := cmp.Or(own, x.checkAncestors(t)); err != nil || t.User == nil {
		return err
	}
	return x.checkDelegation(t.User.DelegationID, t.User.UserRef)
}

var bareOrigin = regexp.MustCompile(`^https?://[^/?#]+$`)

// SameAudience compares two audiences exactly, except that an HTTP origin may have a slash for its empty path.
func SameAudience(a, b string) bool {
	if len(a) > len(b) {
		a, b = b, a
	}
	return a == b || (b == a+"/" && bareOrigin.MatchString(a))
}

func (t *Token) meets(want Expected, now time.Time) error {
	if want.Audience == "" || !SameAudience(t.Audience, want.Audience) {
		return refuse(AudienceMismatch, "the token is for %q, not %.200q", t.Audience, want.Audience)
	}
	if want.PolicyHash != "" && !strings.EqualFold(t.PolicyHash, want.PolicyHash) {
		return refuse(PolicyChanged, "the token was not issued under the current policy: get a new one with its policy_hash")
	}
	if err := t.checkBinding(want); err != nil {
		return err
	}
	for _, scope := range want.Scopes {
		if !Covers(t.Scopes(), scope) {
			return refuse(InsufficientScope, "the token's scope lacks %.200q", scope)
		}
	}
	switch depth := len(t.Ancestors) + 1; {
	case want.RequireUser && t.User == nil:
		return refuse(UserRequired, "the service demands a token for a person: exchange their ID token, or send their delegation")
	case want.RequireDPoP && t.Confirm == nil:
		return refuse(DPoPRequired, "the service demands a token that is bound to a key: ask for it with a DPoP proof")
	case want.MaxDepth != 0 && depth > want.MaxDepth:
		return refuse(ChainTooDeep, "the token has passed through %d agents, and the service allows %d", depth, want.MaxDepth)
	}
	return t.checkWindow(now)
}

// checkWindow enforces the one constraint that needs no knowledge of the action, wherever a token is checked.
func (t *Token) checkWindow(now time.Time) error {
	if len(t.Constraints) == 0 {
		return nil
	}
	var constraints struct {
		Window struct {
			Start *string `json:"start"`
			End   *string `json:"end"`
		} `json:"time_window"`
	}
	if err := strictjson.Unmarshal(t.Constraints, &constraints); err != nil {
		return refuse(ConstraintViolated, "the token's constraints cannot be read: %v", err)
	}
	if text := constraints.Window.Start; text != nil {
		if start, ok := isotime.Parse(*text); !ok || now.Before(start) {
			return refuse(ConstraintViolated, "the delegation's time window opens at %.60q", *text)
		}
	}
	if text := constraints.Window.End; text != nil {
		if end, ok := isotime.Parse(*text); !ok || !now.Before(end) {
			return refuse(ConstraintViolated, "the delegation's time window closed at %.60q", *text)
		}
	}
	return nil
}

func (t *Token) checkProof(compact string, proof DPoP, now time.Time) (*Nonce, error) {
	if proof.Proof == "" {
		return nil, refuse(BindingMismatch, "the token is bound to a key, and needs a DPoP proof with each request")
	}
	key, nonce, err := proof.Verify(compact, now)
	if err != nil {
		return nil, refuse(BindingMismatch, "the DPoP proof is refused: %v", err)
	}
	if key.Thumbprint() != t.Confirm.Thumbprint {
		return nil, refuse(BindingMismatch, "the DPoP proof is signed by another key than the token is bound to")
	}
	return &nonce, nil
}
