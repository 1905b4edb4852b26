package peac

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

func TestConformanceFixtures(t *testing.T) {
	for _, name := range []string{"valid.json", "invalid.json"} {
		data, err := os.ReadFile(filepath.Join("..", "..", "..", "shared", "vectors", "peac", name))
		if errors.Is(err, fs.ErrNotExist) {
			t.Skip("PEAC's conformance fixtures are not beside the checkout")
		}
		var file struct {
			Fixtures []struct {
				Name     string
				Input    json.RawMessage
				Expected struct {
					Valid        bool
					ErrorPath    string `json:"error_path"`
					ErrorType    string `json:"error_type"`
					AgentID      string `json:"agent_id"`
					ControlType  string `json:"control_type"`
					Capabilities int    `json:"capabilities_count"`
					ProofMethod  Method `json:"proof_method"`
					HasMetadata  bool   `json:"has_metadata"`
					HasRef       bool   `json:"has_ref"`
				}
			}
		}
		if err := errors.Join(err, json.Unmarshal(data, &file)); err != nil || len(file.Fixtures) == 0 {
			t.Fatalf("%s holds no fixtures: %v", name, err)
		}
		for _, f := range file.Fixtures {
			t.Run(f.Name, func(t *testing.T) {
				a, err := ParseAttestation(f.Input)
				want := f.Expected
				if !want.Valid {
					if wantCode(t, err, InvalidFormat); want.ErrorType == "unrecognized_keys" {
						want.ErrorPath = "evidence.unknown_field"
					}
					if !strings.Contains(err.Error(), `"`+want.ErrorPath+`"`) {
						t.Errorf("%v does not name %s", err, want.ErrorPath)
					}
					return
				}
				if err != nil {
					t.Fatal(err)
				}
				if e := a.Evidence; (want.AgentID != "" && e.AgentID != want.AgentID) || (want.ControlType != "" && e.ControlType != want.ControlType) ||
					(want.Capabilities != 0 && len(e.Capabilities) != want.Capabilities) || (want.ProofMethod != "" && e.Proof.Method != want.ProofMethod) ||
					want.HasMetadata != (e.Metadata != nil) || want.HasRef != (a.Ref != nil) {
					t.Errorf("got %+v, want %+v", a, want)
				}
			})
		}
	}
}

func withEvidence(members string) string {
	return `{"type":"peac/agent-identity","issuer":"i","issued_at":"2030-01-01T00:00:00Z","evidence":{"agent_id":"a","control_type":"operator"` + members + `}}`
}

func TestSchema(t *testing.T) {
	list := func(n int, item string) string { return `["` + strings.Repeat(item+`","`, n-1) + item + `"]` }
	long := func(n int) string { return strings.Repeat("é", n) }
	changed := func(from, to string) string { return strings.Replace(withEvidence(""), from, to, 1) }
	const proof = `,"proof":{"method":"dpop","key_id":"k"`
	for document, field := range map[string]string{
		withEvidence(`,"capabilities":` + list(32, long(64))):     "",
		withEvidence(`,"delegation_chain":` + list(8, long(256))): "",
		withEvidence(`,"metadata":{"free":null}`):                 "",
		changed(`"a"`, `"`+long(256)+`"`):                         "",
		changed("00Z", "00.25+02:00"):                             "",
		jose.Base64.EncodeToString([]byte(withEvidence(""))):      "",

		withEvidence(`,"capabilities":` + list(33, "c")):          "evidence.capabilities",
		withEvidence(`,"capabilities":` + list(1, long(65))):      "evidence.capabilities.0",
		withEvidence(`,"capabilities":[null]`):                    "evidence.capabilities.0",
		withEvidence(`,"delegation_chain":` + list(9, "c")):       "evidence.delegation_chain",
		withEvidence(`,"delegation_chain":` + list(1, long(257))): "evidence.delegation_chain.0",
		withEvidence(`,"operator":null`):                          "evidence.operator",
		withEvidence(`,"Operator":"x"`):                           "evidence.Operator",
		withEvidence(`,"agent_id":"b"`):                           "evidence.agent_id",
		withEvidence(`,"metadata":[]`):                            "evidence.metadata",
		withEvidence(`,"metadata":null`):                          "evidence.metadata",
		withEvidence(`,"key_directory_url":""`):                   "evidence.key_directory_url",
		withEvidence(`,"key_directory_url":"/jwks.json"`):         "evidence.key_directory_url",
		withEvidence(`,"proof":{"method":"pgp","key_id":"k"}`):    "evidence.proof.method",
		withEvidence(`,"proof":{"method":"dpop"}`):                "evidence.proof.key_id",
		changed(`"a"`, `"`+long(257)+`"`):                         "evidence.agent_id",
		changed(`"operator"`, `"root"`):                           "evidence.control_type",
		changed("T00:", "T0:"):                                    "issued_at",
		changed("01-01", "02-30"):                                 "issued_at",
		changed(`"i"`, `"i","expires_at":""`):                     "expires_at",
		changed("agent-identity", "other"):                        "type",

		withEvidence(`,"key_directory_url":"https://example.com/` + long(2048) + `"`):                        "evidence.key_directory_url",
		withEvidence(proof + `,"binding":{"method":"GET","target":"t","signed_at":"2030-01-01T00:00:00Z"}}`): "evidence.proof.binding.headers_included",
	} {
		_, err := ParseAttestation([]byte(document))
		if (err == nil) != (field == "") || (err != nil && (!errors.Is(err, InvalidFormat) || !strings.Contains(err.Error(), `"`+field+`"`))) {
			t.Errorf("%.200s: got %v, want a fault in %q", document, err, field)
		}
	}
}

// What is accepted is accepted again once written, with the same claims.
func FuzzParseAttestation(f *testing.F) {
	for _, seed := range []string{withEvidence(""), withEvidence(`,"metadata":{"a":[1]},"capabilities":[]`), "e30", "null"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		a, err := ParseAttestation(document)
		if err != nil {
			wantCode(t, err, InvalidFormat)
			return
		}
		written, _ := strictjson.Marshal(a)
		again, err := ParseAttestation(written)
		if err != nil {
			t.Fatal(err)
		}
		if rewritten, _ := strictjson.Marshal(again); string(rewritten) != string(written) {
			t.Fatalf("%s became %s", written, rewritten)
		}
	})
}
