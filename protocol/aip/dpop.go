package aip

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/internal/wire"
)

const (
	typDPoP    = "dpop+jwt"
	maxDPoPAge = time.Minute
)

// DPoP is an RFC 9449 proof, with the request that it came on.
type DPoP struct {
	Proof  string `json:"proof"`
	Method string `json:"method"`
	URL    string `json:"url"`
}

type dpopClaims struct {
	ID        string  `json:"jti"`
	Method    string  `json:"htm"`
	URL       string  `json:"htu"`
	IssuedAt  float64 `json:"iat"`
	TokenHash string  `json:"ath,omitzero"`
}

// NewDPoP signs a proof for one request. token is the one that the request carries, or empty.
func NewDPoP(key crypto.Signer, method, target, token string, now time.Time) (string, error) {
	signer, err := jose.NewSigner(key)
	if err != nil {
		return "", err
	}
	jwk, err := strictjson.Marshal(signer.Public.JWK())
	if err != nil {
		return "", err
	}
	claims := dpopClaims{ID: rand.Text(), Method: method, URL: normalURL(target), IssuedAt: float64(now.Unix())}
	if token != "" {
		claims.TokenHash = jose.Digest([]byte(token))
	}
	return signer.SignJWT(jose.Header{Typ: typDPoP, JWK: jwk}, claims)
}

// Verify checks the proof as RFC 9449, section 4.3, says, and returns its key. token is the one that
// the request carries, or empty. The caller must compare the key, and spend the Nonce.
func (d DPoP) Verify(token string, now time.Time) (PublicKey, Nonce, error) {
	key, claims, err := openDPoP(d.Proof)
	if err != nil {
		return PublicKey{}, Nonce{}, err
	}
	switch age, target := unixSeconds(now)-claims.IssuedAt, normalURL(d.URL); {
	case claims.ID == "":
		err = errors.New("it has no jti")
	case d.Method == "" || target == "":
		err = errors.New("the request's method and URL are not known, so the proof cannot be compared with them")
	case claims.Method != d.Method:
		err = fmt.Errorf("its htm must be %.20q", d.Method)
	case normalURL(claims.URL) != target:
		err = fmt.Errorf("its htu must be %.300q", target)
	case age >= maxDPoPAge.Seconds() || -age > timing.Skew.Seconds():
		err = errors.New("its iat is not within the last minute: sign a new proof, and check the clock")
	case token != "" && claims.TokenHash != jose.Digest([]byte(token)):
		err = errors.New("its ath is not the hash of the token")
	default:
		return key, jtiNonce("dpop", key, claims.ID, time.Unix(int64(claims.IssuedAt)+1, 0).Add(maxDPoPAge)), nil
	}
	return PublicKey{}, Nonce{}, err
}

func openDPoP(proof string) (key PublicKey, claims dpopClaims, err error) {
	jwt, err := jose.ParseJWT(proof)
	if err != nil {
		return key, claims, err
	}
	var jwk struct {
		JWK
		Private json.RawMessage `json:"d"`
	}
	if jwt.Header.Typ != typDPoP || strictjson.Unmarshal(jwt.Header.JWK, &jwk) != nil || jwk.Private != nil {
		return key, claims, errors.New("its header needs typ dpop+jwt and a public jwk")
	}
	if key, err = jwk.PublicKey(); err != nil {
		return key, claims, err
	}
	if err := jwt.Verify(key); err != nil {
		return key, claims, err
	}
	err = strictjson.DecodeOpen(jwt.Payload, &claims)
	return key, claims, err
}

// normalURL drops the query, the fragment and a default port. It is empty for all but HTTP URLs.
func normalURL(raw string) string {
	u, err := url.Parse(raw)
	if err != nil || u.Host == "" {
		return ""
	}
	port, ok := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	if !ok {
		return ""
	}
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), port) + cmp.Or(wire.EscapedPath(u), "/")
}
