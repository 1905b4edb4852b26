package jose

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
)

const maxJWTSize = 128 << 10

// Header is a JWT's protected header.
type Header struct {
	Alg  string          `json:"alg"`
	Typ  string          `json:"typ,omitempty"`
	Kid  string          `json:"kid,omitempty"`
	JWK  json.RawMessage `json:"jwk,omitzero"`
	Crit json.RawMessage `json:"crit,omitzero"`
}

// SignJWT returns claims as a compact JWS. It sets the header's algorithm from the key.
func (s Signer) SignJWT(header Header, claims any) (string, error) {
	header.Alg = s.Public.algorithm.JWS()
	head, err := strictjson.Marshal(header)
	if err != nil {
		return "", err
	}
	payload, err := strictjson.Marshal(claims)
	if err != nil {
		return "", err
	}
	out := make([]byte, 0, Base64.EncodedLen(len(head)+len(payload)+96)+4)
	out = Base64.AppendEncode(append(Base64.AppendEncode(out, head), '.'), payload)
	signature, err := s.Sign(out)
	if err != nil {
		return "", err
	}
	return string(Base64.AppendEncode(append(out, '.'), signature)), nil
}

// JWT is a compact JWS whose signature is not yet checked.
type JWT struct {
	Header  Header
	Payload []byte

	signed, signature []byte
}

// ParseJWT splits a compact JWS.
func ParseJWT(compact string) (*JWT, error) {
	// The base64 decoder skips line breaks, which would give one JWT many spellings.
	if len(compact) > maxJWTSize || strings.Count(compact, ".") != 2 || strings.Contains(compact, "\n") || strings.Contains(compact, "\r") {
		return nil, errors.New("it is not a compact JWT of three base64url parts")
	}
	var parts [3][]byte
	for i, part := range strings.Split(compact, ".") {
		var err error
		if parts[i], err = Base64.DecodeString(part); err != nil {
			return nil, errors.New("a part of the JWT is not unpadded base64url")
		}
	}
	jwt := &JWT{Payload: parts[1], signature: parts[2], signed: []byte(compact[:strings.LastIndexByte(compact, '.')])}
	if err := strictjson.DecodeOpen(parts[0], &jwt.Header); err != nil {
		return nil, fmt.Errorf("in the JWT's header, %w", err)
	}
	if jwt.Header.Crit != nil {
		return nil, errors.New("the JWT's header demands extensions (crit), and none is supported")
	}
	return jwt, nil
}

// Verify checks the signature. The algorithm is the key's, whatever the header says.
func (j *JWT) Verify(key PublicKey) error {
	if !key.Accepts(j.Header.Alg) {
		return fmt.Errorf("the JWT's alg is %.20q, but the key's is %s", j.Header.Alg, key.algorithm.JWS())
	}
	if !key.Verify(j.signed, j.signature) {
		return errors.New("the JWT's signature does not match the key")
	}
	return nil
}
