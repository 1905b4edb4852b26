package peac

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
)

// Verified is the spec's AgentIdentityVerified, for a receipt.
type Verified struct {
	AgentID     string    `json:"agent_id"`
	ControlType string    `json:"control_type"`
	VerifiedAt  time.Time `json:"verified_at"`
	KeyID       string    `json:"key_id"`
	BindingHash string    `json:"binding_hash"` // SHA-256 of what was signed, in base64url
}

// Identity is who sent a request. All of it is vouched for by the registry, or by the proof.
type Identity struct {
	Verified
	SPIFFEID string `json:"spiffe_id"`
	Operator string `json:"operator,omitzero"`
	// Capabilities are those that the attestation claims. Without an attestation they are all of the agent's.
	Capabilities []string `json:"capabilities"`
	// WholeRequest says that the proof covers the method, the URL, the body and the headers of section 4.3.
	WholeRequest bool `json:"whole_request"`
}

// Answer is the body of POST /v1/peac/verify.
type Answer struct {
	Identity
	// ForReceipt repeats the spec's five members alone, since its schema refuses any other.
	ForReceipt Verified `json:"verified"`
}

// A claim is an attestation or an RFC 9421 signature, read but not yet believed.
type claim struct {
	keyID       string
	attestation *Attestation // nil for a plain signature
	issuedAt    time.Time
	expiresAt   *time.Time
	prove       func(aip.PublicKey) (*proven, *Error) // steps 4 and 5
	// uncovered refuses a good signature for a header beside it.
	uncovered *Error
}

type proven struct {
	signed []byte
	whole  bool
	uses   []use
}

// A use is a signed thing that passes once.
type use struct {
	id       string
	signedAt time.Time
	until    time.Time // where it ends sooner than the policy says
}

// newUse is keyed on the nonce, or else on the signed text, and never on the signature, which ECDSA lets anyone alter.
func newUse(key aip.PublicKey, publisher, nonce string, signed []byte, signedAt time.Time) use {
	if nonce == "" {
		return use{id: "peac-text:" + jose.Digest(append([]byte(key.Thumbprint()), signed...)), signedAt: signedAt}
	}
	return use{id: "peac:" + jose.Digest([]byte(key.Thumbprint()+publisher+"\n"+nonce)), signedAt: signedAt}
}

// Verify runs the algorithm of section 5.1 on the request's attestation or, if it has none, on its RFC 9421
// signature. It then holds the claims against the agent's AID, and last spends the nonce.
// A refusal is an *Error. Any other error means that the policy is out of range.
func (p Policy) Verify(ctx context.Context, registry Registry, request Request, now time.Time) (*Identity, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	if len(request.Attestation) == 0 && !Signed(request.Header) {
		return nil, refuse(Missing, "send an attestation in %s, or an RFC 9421 signature", HeaderIdentity)
	}
	// No client sends a fragment, and a server such as Go's takes one for more of the path or the query.
	if strings.Contains(request.URL, "#") {
		return nil, refuse(InvalidFormat, "the request's url must have no fragment: write any other # as %%23")
	}
	m, refusal := newMessage(request)
	if refusal != nil {
		return nil, refusal
	}
	claims, refusal := p.read(m)
	for i, c := range claims {
		var identity *Identity
		if identity, refusal = p.judge(ctx, registry, m, c, now); refusal == nil {
			others := claims[i+1:]
			if c.attestation != nil && p.supports(HTTPMessageSignature) == nil {
				others, _ = m.signatures()
			}
			for _, other := range others { // to spend it, or it would pass in a copy of the request without c
				other.uncovered = nil // that copy could leave the header out too
				_, _ = p.judge(ctx, registry, m, other, now)
			}
			return identity, nil
		}
		if refusal.KeyID = c.keyID; c.attestation != nil {
			refusal.AgentID = c.attestation.Evidence.AgentID
		}
		if refusal.Code != KeyUnknown { // only a stranger's signature, such as a proxy's, is passed over
			break
		}
	}
	return nil, refusal
}

// read is steps 1 and 2. It returns at least one claim, or a refusal.
func (p Policy) read(m *message) ([]*claim, *Error) {
	document := m.Attestation
	if len(document) == 0 {
		document = []byte(m.Header.Get(HeaderIdentity))
	}
	if len(document) == 0 {
		if refusal := p.supports(HTTPMessageSignature); refusal != nil {
			return nil, refusal
		}
		return m.signatures()
	}
	a, refusal := parseAttestation(document)
	if refusal != nil {
		return nil, refusal
	}
	proof := cmp.Or(a.Evidence.Proof, &Proof{})
	if refusal := p.supports(proof.Method); refusal != nil {
		refusal.AgentID, refusal.KeyID = a.Evidence.AgentID, proof.KeyID
		return nil, refusal
	}
	c := &claim{keyID: proof.KeyID, attestation: a, issuedAt: instant(a.IssuedAt),
		prove: func(key aip.PublicKey) (*proven, *Error) { return proof.check(m, key) }}
	if a.ExpiresAt != nil {
		c.expiresAt = new(instant(*a.ExpiresAt))
	}
	return []*claim{c}, nil
}

func (p Policy) judge(ctx context.Context, registry Registry, m *message, c *claim, now time.Time) (*Identity, *Error) {
	// A plain signature names no agent, so whoever registered a stranger's public key would get the credit for it.
	agent, err := registry.Owner(ctx, c.keyID, c.attestation == nil)
	switch {
	case err != nil:
		return nil, unavailable(err)
	case agent == nil && c.attestation == nil:
		return nil, refuse(KeyUnknown, "no agent has proved this key: keyid must be its RFC 7638 thumbprint, and the agent must have used it at the registry, as for a token")
	case agent == nil:
		return nil, unknownKey()
	}
	key, refusal := agent.key(c.keyID, now)
	if refusal != nil {
		return nil, refusal
	}
	proof, refusal := c.prove(key)
	if refusal != nil {
		return nil, refusal
	}
	if c.uncovered != nil {
		return nil, c.uncovered
	}
	if p.WholeRequest && !proof.whole {
		return nil, refuse(BindingMismatch, "the proof must cover the method, the URL, any body with its content-type, and any peac-purpose and peac-receipt")
	}
	if refusal := p.checkTimes(c, proof.uses, now); refusal != nil {
		return nil, refusal
	}
	aid, capabilities := agent.AID, agent.AID.Capabilities
	if c.attestation != nil {
		if refusal := c.attestation.checkClaims(aid, m.Nonce); refusal != nil {
			return nil, refusal
		}
		capabilities = c.attestation.Evidence.Capabilities
	}
	for _, u := range proof.uses {
		if fresh, err := registry.Spend(ctx, aip.Nonce{ID: u.id, Expires: u.signedAt.Add(p.MaxBindingAge + time.Second)}); err != nil {
			return nil, unavailable(err)
		} else if !fresh {
			return nil, refuse(BindingStale, "this proof, or its nonce, was used before: sign the request again, with a new nonce")
		}
	}
	return &Identity{Verified{aid.AgentID, aid.Control(), now.UTC().Truncate(time.Second), c.keyID, jose.Digest(proof.signed)},
		SPIFFEID(aid.Issuer, aid.AgentID), aid.Operator, append([]string{}, capabilities...), proof.whole}, nil
}

// checkClaims is needed since the binding message holds none of them.
func (a *Attestation) checkClaims(aid *aip.AID, nonce string) *Error {
	e := &a.Evidence
	switch {
	case !aip.ValidAgentID(e.AgentID) || !strings.EqualFold(e.AgentID, aid.AgentID):
		return refuse(BindingMismatch, "the key is not that of the agent %q", e.AgentID)
	case e.ControlType != aid.Control():
		return refuse(BindingMismatch, "control_type must be %s, as in the agent's record", aid.Control())
	case e.Operator != "" && e.Operator != aid.Operator:
		return refuse(BindingMismatch, "the operator %q is not the one in the agent's record", e.Operator)
	}
	for _, capability := range e.Capabilities {
		if !aip.Covers(aid.Capabilities, capability) {
			return refuse(BindingMismatch, "the capability %q is not in the agent's record", capability)
		}
	}
	if _, sealed, ok := strings.Cut(nonce, sealMark); ok {
		if seal, err := a.seal(); err != nil || seal != sealed {
			return refuse(BindingMismatch, "the attestation was changed after it was signed")
		}
	}
	return nil
}
