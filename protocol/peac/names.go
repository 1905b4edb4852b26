package peac

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
)

// escape writes each byte but letters, digits and those in keep as mark and two hex digits.
func escape(text, keep, mark string) string {
	var out strings.Builder
	for _, b := range []byte(text) {
		if ('a' <= b|0x20 && b|0x20 <= 'z') || ('0' <= b && b <= '9') || strings.IndexByte(keep, b) >= 0 {
			out.WriteByte(b)
		} else {
			fmt.Fprintf(&out, "%s%02X", mark, b)
		}
	}
	return out.String()
}

// SPIFFEID returns an agent's SPIFFE ID in the trust domain of the registry's issuer. SPIFFE allows
// neither : nor @ nor %, so the id's : @ _ become _3A _40 _5F.
func SPIFFEID(issuer, agentID string) string {
	return "spiffe://" + strings.ToLower(escape(issuer, ".-_", "_")) + "/agent/" + escape(agentID, ".-", "_")
}

// AgentOfSPIFFEID is the inverse of SPIFFEID. ok is false for any ID that SPIFFEID does not give for this issuer.
func AgentOfSPIFFEID(issuer, spiffeID string) (agentID string, ok bool) {
	agentID, err := url.PathUnescape(strings.ReplaceAll(strings.TrimPrefix(spiffeID, SPIFFEID(issuer, "")), "_", "%"))
	if err != nil || !aip.ValidAgentID(agentID) || SPIFFEID(issuer, agentID) != spiffeID {
		return "", false
	}
	return agentID, true
}

// DirectoryURL returns where the registry at publicURL serves an agent's key directory.
func DirectoryURL(publicURL, agentID string) string {
	return publicURL + "/v1/agents/" + url.PathEscape(agentID) + "/jwks.json"
}

// DIDDocument is a did:web document.
type DIDDocument struct {
	Context            []string             `json:"@context"`
	ID                 string               `json:"id"`
	VerificationMethod []VerificationMethod `json:"verificationMethod"`
	Authentication     []string             `json:"authentication"`
	AssertionMethod    []string             `json:"assertionMethod"`
}

// VerificationMethod is a key in a DIDDocument.
type VerificationMethod struct {
	ID           string  `json:"id"`
	Type         string  `json:"type"`
	Controller   string  `json:"controller"`
	PublicKeyJWK aip.JWK `json:"publicKeyJwk"`
}

// NewDIDDocument returns the document that belongs at baseURL/did.json or, where baseURL is an origin,
// at /.well-known/did.json. A DID has no key states, so the keys that do not verify are left out.
func NewDIDDocument(baseURL string, keys aip.JWKS) DIDDocument {
	d := DIDDocument{Context: []string{"https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/jws-2020/v1"}, ID: "did:web"}
	_, location, _ := strings.Cut(baseURL, "://")
	for segment := range strings.SplitSeq(location, "/") {
		d.ID += ":" + escape(segment, ".-_%", "%")
	}
	for _, key := range keys.Keys {
		if key.Status.Verifies() {
			id := d.ID + "#" + key.Kid
			d.VerificationMethod = append(d.VerificationMethod, VerificationMethod{id, "JsonWebKey2020", d.ID, key.JWK})
			d.Authentication, d.AssertionMethod = append(d.Authentication, id), append(d.AssertionMethod, id)
		}
	}
	return d
}
