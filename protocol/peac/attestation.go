package peac

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

// The headers in which an attestation and its nonce travel.
const (
	HeaderIdentity = "PEAC-Agent-Identity"
	HeaderNonce    = "PEAC-Nonce"
)

const (
	attestationType = "peac/agent-identity"
	maxAttestation  = 32 << 10
)

// Attestation is an AgentIdentityAttestation. Its times stay text, since a signature covers one as it was written.
type Attestation struct {
	Type      string   `json:"type"`
	Issuer    string   `json:"issuer"`
	IssuedAt  string   `json:"issued_at"`
	ExpiresAt *string  `json:"expires_at,omitzero"`
	Ref       *string  `json:"ref,omitzero"`
	Evidence  Evidence `json:"evidence"`
}

// Evidence is what an agent says about itself.
type Evidence struct {
	AgentID         string          `json:"agent_id"`
	ControlType     string          `json:"control_type"`
	Capabilities    []string        `json:"capabilities,omitzero"`
	DelegationChain []string        `json:"delegation_chain,omitzero"`
	Proof           *Proof          `json:"proof,omitzero"`
	KeyDirectoryURL *string         `json:"key_directory_url,omitzero"` // never fetched
	Operator        string          `json:"operator,omitzero"`
	UserID          string          `json:"user_id,omitzero"`
	Metadata        json.RawMessage `json:"metadata,omitzero"`
}

// Proof shows that the sender holds the agent's key.
type Proof struct {
	Method         Method   `json:"method"`
	KeyID          string   `json:"key_id"`
	Alg            string   `json:"alg,omitzero"`
	Signature      string   `json:"signature,omitzero"`
	DPoPProof      string   `json:"dpop_proof,omitzero"`
	CertThumbprint string   `json:"cert_thumbprint,omitzero"`
	Binding        *Binding `json:"binding,omitzero"`
}

// Binding names the parts of a request that a signature covers.
type Binding struct {
	Method          string   `json:"method"`
	Target          string   `json:"target"`
	HeadersIncluded []string `json:"headers_included"`
	BodyHash        string   `json:"body_hash,omitzero"`
	SignedAt        string   `json:"signed_at"`
}

// ParseAttestation reads JSON, or the value of HeaderIdentity, and checks its schema alone. A refusal is an *Error.
func ParseAttestation(document []byte) (*Attestation, error) {
	a, refusal := parseAttestation(document)
	if refusal != nil {
		return nil, refusal
	}
	return a, nil
}

func parseAttestation(document []byte) (*Attestation, *Error) {
	if len(document) > maxAttestation {
		return nil, refuse(InvalidFormat, "the attestation is larger than 32 KiB: send less metadata")
	}
	if text := string(document); !strings.Contains(text, "{") {
		var err error
		if document, err = jose.Base64.DecodeString(strings.TrimRight(text, "=")); err != nil {
			return nil, refuse(InvalidFormat, "the attestation must be a JSON object, or one in base64url")
		}
	}
	var a Attestation
	var tree any
	if err := cmp.Or(strictjson.Decode(document, &a), strictjson.Unmarshal(document, &tree)); err != nil {
		return nil, refuse(InvalidFormat, "in the attestation, %v", err)
	}
	return &a, cmp.Or(refuseNulls("", tree), a.validate())
}

// refuseNulls finds what the decoder would take for an absent member.
func refuseNulls(path string, value any) (refusal *Error) {
	switch value := value.(type) {
	case nil:
		return fault(strings.TrimPrefix(path, "."), "must not be null: leave it out")
	case []any:
		for i, item := range value {
			refusal = cmp.Or(refusal, refuseNulls(path+"."+strconv.Itoa(i), item))
		}
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			if name != "metadata" { // free in form
				refusal = cmp.Or(refusal, refuseNulls(path+"."+name, value[name]))
			}
		}
	}
	return refusal
}

// validate takes the limits that the spec leaves out from its reference schema.
func (a *Attestation) validate() *Error {
	e := &a.Evidence
	return cmp.Or(
		oneOf("type", a.Type, attestationType),
		required("issuer", a.Issuer, 2048),
		datetime("issued_at", &a.IssuedAt),
		datetime("expires_at", a.ExpiresAt),
		link("ref", a.Ref),
		required("evidence.agent_id", e.AgentID, 256),
		oneOf("evidence.control_type", e.ControlType, aip.ControlOperator, aip.ControlUserDelegated),
		items("evidence.capabilities", e.Capabilities, 32, 64),
		items("evidence.delegation_chain", e.DelegationChain, 8, 256),
		e.Proof.validate(),
		link("evidence.key_directory_url", e.KeyDirectoryURL),
		limit("evidence.operator", e.Operator, 256),
		limit("evidence.user_id", e.UserID, 256),
		unless(e.Metadata == nil || strings.HasPrefix(strings.TrimSpace(string(e.Metadata)), "{"), "evidence.metadata", "must be an object"),
	)
}

func (p *Proof) validate() *Error {
	if p == nil {
		return nil
	}
	const at = "evidence.proof."
	refusal := cmp.Or(
		oneOf(at+"method", p.Method, allMethods...),
		required(at+"key_id", p.KeyID, 256),
		limit(at+"alg", p.Alg, 32),
		limit(at+"signature", p.Signature, 512),
		limit(at+"dpop_proof", p.DPoPProof, 4096),
		limit(at+"cert_thumbprint", p.CertThumbprint, 64),
	)
	if refusal != nil || p.Binding == nil {
		return refusal
	}
	b := p.Binding
	return cmp.Or(
		required(at+"binding.method", b.Method, 16),
		required(at+"binding.target", b.Target, 2048),
		unless(b.HeadersIncluded != nil, at+"binding.headers_included", "is required"),
		items(at+"binding.headers_included", b.HeadersIncluded, 32, 64),
		limit(at+"binding.body_hash", b.BodyHash, 64),
		datetime(at+"binding.signed_at", &b.SignedAt),
	)
}

func fault(field, problem string) *Error {
	return refuse(InvalidFormat, "in the attestation, %q %s", field, problem)
}

func unless(ok bool, field, problem string) *Error {
	if ok {
		return nil
	}
	return fault(field, problem)
}

func limit(field, value string, most int) *Error {
	if utf8.RuneCountInString(value) <= most {
		return nil
	}
	return fault(field, "is longer than "+strconv.Itoa(most)+" characters")
}

func required(field, value string, most int) *Error {
	return cmp.Or(unless(value != "", field, "is required, and must not be empty"), limit(field, value, most))
}

func oneOf[T ~string](field string, value T, allowed ...T) *Error {
	if slices.Contains(allowed, value) {
		return nil
	}
	return fault(field, "must be "+join(allowed, " or "))
}

func join[T ~string](words []T, separator string) string {
	texts := make([]string, len(words))
	for i, word := range words {
		texts[i] = string(word)
	}
	return strings.Join(texts, separator)
}

func items(field string, values []string, count, length int) (refusal *Error) {
	if len(values) > count {
		return fault(field, "has more than "+strconv.Itoa(count)+" entries")
	}
	for i, value := range values {
		refusal = cmp.Or(refusal, limit(field+"."+strconv.Itoa(i), value, length))
	}
	return refusal
}

func link(field string, value *string) *Error {
	if value == nil {
		return nil
	}
	u, err := url.Parse(*value)
	return cmp.Or(limit(field, *value, 2048), unless(err == nil && u.IsAbs() && u.Host+u.Opaque != "", field, "must be an absolute URL"))
}

// time.Parse alone takes more than RFC 3339, such as an hour of one digit.
var rfc3339 = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)$`)

func datetime(field string, value *string) *Error {
	if value == nil {
		return nil
	}
	_, err := time.Parse(time.RFC3339, *value)
	return unless(err == nil && rfc3339.MatchString(*value), field, "must be an RFC 3339 time, such as 2030-01-31T12:00:00Z")
}

// instant reads a time that validate has passed.
func instant(text string) time.Time {
	t, _ := time.Parse(time.RFC3339, text)
	return t
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
