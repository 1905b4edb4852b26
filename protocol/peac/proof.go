package peac

import (
	"cmp"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

// check is steps 4 and 5. A DPoP proof or a certificate needs no binding, but one that comes with it must hold.
func (p *Proof) check(m *message, key aip.PublicKey) (_ *proven, refusal *Error) {
	result := &proven{}
	switch p.Method {
	case DPoP:
		result, refusal = p.checkDPoP(m, key)
	case MTLS:
		result, refusal = p.checkCertificate(m, key)
	case JWKThumbprint:
		if p.KeyID != key.Thumbprint() {
			refusal = refuse(BindingMismatch, "key_id must be the key's RFC 7638 thumbprint")
		}
	}
	if refusal != nil || (result.signed != nil && p.Binding == nil && p.Signature == "") {
		return result, refusal
	}
	if p.Binding == nil || p.Signature == "" {
		return nil, fault("evidence.proof", "needs both a binding and its signature")
	}
	signed, refusal := m.bindingMessage(p.Binding)
	if refusal != nil {
		return nil, refusal
	}
	if alg := cmp.Or(p.Alg, "EdDSA"); !key.Accepts(alg) {
		return nil, refuse(SigInvalid, "the proof's alg is %q, and the key's is %s", alg, key.Algorithm().JWS())
	}
	if signature, err := jose.Base64.DecodeString(strings.TrimRight(p.Signature, "=")); err != nil || !key.Verify(signed, signature) {
		return nil, refuse(SigInvalid, "the signature does not match: it must be in base64url, over the covered headers as they arrived, the nonce and the issuer %.300q", m.Issuer)
	}
	return &proven{signed, true, append(result.uses, newUse(key, m.Issuer, m.Nonce, signed, instant(p.Binding.SignedAt)))}, nil
}

func (p *Proof) checkDPoP(m *message, key aip.PublicKey) (*proven, *Error) {
	jwt, err := jose.ParseJWT(p.DPoPProof)
	var claims struct {
		IssuedAt  float64 `json:"iat"`
		TokenHash string  `json:"ath"`
	}
	if err != nil || strictjson.DecodeOpen(jwt.Payload, &claims) != nil || claims.IssuedAt <= 0 || claims.IssuedAt > maxUnix {
		return nil, fault("evidence.proof.dpop_proof", "must be a DPoP proof: a JWT with an iat")
	}
	// It is checked as of its own time: step 7 judges its age.
	signedAt := time.Unix(int64(claims.IssuedAt), 0)
	signer, nonce, err := aip.DPoP{Proof: p.DPoPProof, Method: m.Method, URL: m.URL}.Verify(m.boundToken(), signedAt)
	switch {
	case err != nil && jwt.Verify(key) == nil:
		return nil, refuse(BindingMismatch, "the DPoP proof is refused: %v", err)
	case err != nil || signer.Thumbprint() != key.Thumbprint():
		return nil, refuse(SigInvalid, "the DPoP proof is not signed by the agent's key")
	}
	signed := p.DPoPProof[:strings.LastIndexByte(p.DPoPProof, '.')]
	once := use{id: nonce.ID, signedAt: signedAt}
	if claims.TokenHash != "" { // the check of that token may have spent it, and remembers it no longer than this
		once.until = nonce.Expires
	}
	return &proven{signed: []byte(signed), uses: []use{once}}, nil
}

// boundToken returns the access token whose hash a DPoP proof must carry, if there is one.
func (m *message) boundToken() string {
	if scheme, token, _ := strings.Cut(m.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "DPoP") {
		return strings.TrimSpace(token)
	}
	return ""
}

// maxUnix is in the year 9999. A larger number could overflow a time.
const maxUnix = 253402300799

// checkCertificate takes a certificate as a holder of a key, as RFC 8705 does a self-signed one: the registry
// says whose the key is, and for how long. The handshake is the proof, so there is nothing to spend.
func (p *Proof) checkCertificate(m *message, key aip.PublicKey) (*proven, *Error) {
	if p.CertThumbprint == "" {
		return nil, fault("evidence.proof.cert_thumbprint", "is required for mtls")
	}
	if m.Certificate == nil {
		return nil, refuse(SigInvalid, "no client certificate was presented")
	}
	if p.CertThumbprint != jose.Digest(m.Certificate.Raw) {
		return nil, refuse(BindingMismatch, "cert_thumbprint is not the SHA-256 of the presented certificate, in unpadded base64url")
	}
	if held, err := jose.NewPublicKey(m.Certificate.PublicKey); err != nil || held.Thumbprint() != key.Thumbprint() {
		return nil, refuse(SigInvalid, "the client certificate does not hold the agent's key")
	}
	return &proven{signed: m.Certificate.Raw}, nil
}
