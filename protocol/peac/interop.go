package peac

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/protocol/aip"
)

// MCPMeta holds the members that appendix A.2 puts in an MCP result's _meta.
type MCPMeta struct {
	Receipt     string `json:"org.peacprotocol/receipt,omitzero"`
	AgentID     string `json:"org.peacprotocol/agent_id"`
	ControlType string `json:"org.peacprotocol/control_type"`
	VerifiedBy  string `json:"org.peacprotocol/verified_by"`
}

// MCPMeta returns the _meta members. verifiedBy is the server's host name, and receipt may be empty.
func (v Verified) MCPMeta(verifiedBy, receipt string) MCPMeta {
	return MCPMeta{receipt, v.AgentID, v.ControlType, verifiedBy}
}

// Baggage returns the W3C baggage members of appendix B.4.
func (v Verified) Baggage() string {
	return "peac-agent-id=" + escape(v.AgentID, ".-_", "%") + ",peac-control-type=" + v.ControlType
}

// Card holds the members that appendix A.3 adds to an A2A agent card.
type Card struct {
	Name           string `json:"name"`
	Authentication struct {
		Schemes []string `json:"schemes"`
	} `json:"authentication"`
	Extensions struct {
		PEAC CardExtension `json:"org.peacprotocol"`
	} `json:"extensions"`
}

// CardExtension is PEAC's part of a Card. The agent itself serves the two optional URLs.
type CardExtension struct {
	Version          string `json:"version"`
	DiscoveryURL     string `json:"discovery_url,omitzero"`
	KeyDirectory     string `json:"key_directory"`
	ControlType      string `json:"control_type"`
	ReceiptsEndpoint string `json:"receipts_endpoint,omitzero"`
}

// NewCard describes an agent of the registry at publicURL.
func NewCard(publicURL string, aid *aip.AID) (card Card) {
	card.Name = cmp.Or(aid.Name, aid.AgentID)
	card.Authentication.Schemes = []string{"peac-identity"}
	card.Extensions.PEAC = CardExtension{Version: "0.9", KeyDirectory: DirectoryURL(publicURL, aid.AgentID), ControlType: aid.Control()}
	return card
}

// A capability is anyone's text, and must not turn into a link or a tag.
var markdownText = strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, "<", `\<`, "*", `\*`, "`", "\\`", "&", `\&`)

// AgentsMD returns the block of appendix A.1, for the AGENTS.md of an agent of the registry at publicURL.
func AgentsMD(publicURL string, aid *aip.AID) string {
	return fmt.Sprintf(`## Identity

- **Protocol**: PEAC/0.9
- **Key Directory**: %s
- **Control Type**: %s
- **Capabilities**: [%s]

## Authentication

- **Method**: HTTP Message Signatures (RFC 9421)
- **Algorithm**: %s
- **Covered Components**: @method, @target-uri, host, content-type, peac-purpose, peac-receipt
`, DirectoryURL(publicURL, aid.AgentID), aid.Control(), markdownText.Replace(strings.Join(aid.Capabilities, ", ")),
		map[aip.Algorithm]string{aip.Ed25519: "Ed25519", aip.P256: "ES256", aip.P384: "ES384"}[aid.KeyAlgorithm])
}
