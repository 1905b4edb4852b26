package peac

import (
	"regexp"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

func FuzzSPIFFEID(f *testing.F) {
	for _, seed := range []string{"bot:crawler-1.0", "a@example.com", "a_3Ab", "A__"} {
		f.Add("Registry.example.com:8420", seed)
	}
	form := regexp.MustCompile(`^spiffe://[a-z0-9._-]+/agent/[A-Za-z0-9._-]+$`)
	f.Fuzz(func(t *testing.T, issuer, id string) {
		if issuer == "" || !aip.ValidAgentID(id) {
			return
		}
		spiffe := SPIFFEID(issuer, id)
		if back, _ := AgentOfSPIFFEID(issuer, spiffe); back != id || !form.MatchString(spiffe) {
			t.Fatalf("%q gives %q, and then %q", id, spiffe, back)
		}
		if _, ok := AgentOfSPIFFEID("x"+issuer, spiffe); ok {
			t.Fatal("another trust domain's ID passed")
		}
	})
}

func TestDIDOfAURL(t *testing.T) {
	keys := aip.JWKS{Keys: []aip.PublishedKey{{Kid: "next", Status: aip.StatusPending}, {Kid: "now", Status: aip.StatusActive}}}
	for location, want := range map[string]string{
		"https://example.com":                              "did:web:example.com",
		"https://example.com:8443/r/v1/agents/bot:a@b_c.d": "did:web:example.com%3A8443:r:v1:agents:bot%3Aa%40b_c.d",
	} {
		if d := NewDIDDocument(location, keys); d.ID != want || len(d.VerificationMethod) != 1 || d.Authentication[0] != want+"#now" {
			t.Errorf("got %+v, want %s", d, want)
		}
	}
}

func TestAppendices(t *testing.T) {
	v := Verified{AgentID: "bot:a", ControlType: "operator"}
	const meta = `{"org.peacprotocol/receipt":"r","org.peacprotocol/agent_id":"bot:a","org.peacprotocol/control_type":"operator","org.peacprotocol/verified_by":"mcp.example.com"}`
	if got := string(must(strictjson.Marshal(v.MCPMeta("mcp.example.com", "r")))); got != meta {
		t.Error(got)
	}
	if got := v.Baggage(); got != "peac-agent-id=bot%3Aa,peac-control-type=operator" {
		t.Error(got)
	}
	if got := AgentsMD("https://example.com", &aip.AID{Capabilities: []string{"a.*", "<b>"}}); !strings.Contains(got, `[a.\*, \<b>]`) {
		t.Error(got)
	}
}
