package peac

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

// Signer signs requests as an agent.
type Signer struct {
	Key crypto.Signer
	// Issuer is the attestation's: the registry's public URL.
	Issuer string
	// Evidence needs AgentID. ControlType defaults to operator, and Proof is filled in.
	Evidence Evidence
	// Method defaults to HTTPMessageSignature. Whichever it is, the proof has a signed binding.
	Method Method
	// Headers are covered where a request has them, besides those that the spec requires.
	Headers []string
}

// The spec's signature leaves the claims open to change on the way. So a nonce made here ends in their hash,
// after sealMark: to other verifiers it is a nonce like any, and this one compares the hash.
const sealMark = ".claims."

func (a Attestation) seal() (string, error) {
	a.Evidence.Proof = nil
	claims, err := strictjson.Canonical(a)
	return jose.Digest(claims), err
}

// Sign returns the two headers to add to a request. They pass once.
func (s Signer) Sign(request Request, now time.Time) (http.Header, error) {
	key, err := jose.NewSigner(s.Key)
	if err != nil {
		return nil, err
	}
	a := Attestation{Type: attestationType, Issuer: s.Issuer, IssuedAt: stamp(now), Evidence: s.Evidence}
	a.Evidence.ControlType = cmp.Or(a.Evidence.ControlType, aip.ControlOperator)
	if request.Nonce == "" {
		seal, err := a.seal()
		if err != nil {
			return nil, err
		}
		request.Nonce = rand.Text() + sealMark + seal
	}
	m, refusal := newMessage(request)
	if refusal != nil {
		return nil, refusal
	}
	if a.Evidence.Proof, err = s.prove(key, m, now); err != nil {
		return nil, err
	}
	if refusal := a.validate(); refusal != nil {
		return nil, refusal
	}
	document, err := strictjson.Marshal(a)
	if err != nil {
		return nil, err
	}
	if jose.Base64.EncodedLen(len(document)) > maxAttestation {
		return nil, errors.New("the attestation is larger than 32 KiB: send less metadata")
	}
	header := http.Header{}
	header.Set(HeaderIdentity, jose.Base64.EncodeToString(document))
	header.Set(HeaderNonce, m.Nonce)
	return header, nil
}

func (s Signer) prove(key jose.Signer, m *message, now time.Time) (*Proof, error) {
	names := slices.DeleteFunc(foldNames(slices.Concat(s.Headers, m.requiredHeaders(), []string{"host"})), func(name string) bool {
		return m.field(name) == nil || strings.EqualFold(name, HeaderIdentity) || strings.EqualFold(name, HeaderNonce)
	})
	proof := &Proof{Method: cmp.Or(s.Method, HTTPMessageSignature), KeyID: key.Public.Thumbprint(), Alg: key.Public.Algorithm().JWS(),
		Binding: &Binding{strings.ToUpper(m.Method), m.target.String(), names, m.bodyHash(), stamp(now)}}
	signed, refusal := m.bindingMessage(proof.Binding)
	if refusal != nil {
		return nil, refusal
	}
	signature, err := key.Sign(signed)
	if err != nil {
		return nil, err
	}
	switch proof.Signature = jose.Base64.EncodeToString(signature); {
	case proof.Method == DPoP:
		proof.DPoPProof, err = aip.NewDPoP(s.Key, m.Method, m.URL, m.boundToken(), now)
	case proof.Method == MTLS && m.Certificate == nil:
		err = errors.New("mtls needs the client certificate that the connection will present")
	case proof.Method == MTLS:
		proof.CertThumbprint = jose.Digest(m.Certificate.Raw)
	}
	return proof, err
}
